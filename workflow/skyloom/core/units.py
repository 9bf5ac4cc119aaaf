"""The one place that reads units: of signals, angles and times, from a file's fields or a column's name.

Temperatures convert into each other; any other unit of a signal is only itself.
"""

import re
from functools import cache, lru_cache
from typing import Any

from skyloom.core.errors import Refusal

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9}
_LONG_PREFIXES = {"mu": "u", "micro": "u", "\u00b5": "u", "\u03bc": "u", "milli": "m", "nano": "n"}
_TEMPERATURE = re.compile(
    rf"(?P<prefix>{'|'.join(_LONG_PREFIXES)}|[mun]?)[ -]?(?:K|(?i:kelvins?))"
    r"[ _,]*[({]?(?i:cmb|thermodynamic|(?P<rayleigh_jeans>rj))?[)}]?"
)
# Spellings that are common in headers, and that astropy does not know or takes for something else.
_SPELLINGS = {
    "deg": "degrees degs \u00b0 \u00ba",
    "rad": "radians rads",
    "arcmin": "arcminutes arcmins",
    "arcsec": "arcseconds arcsecs",
    "s": "sec secs seconds unix",
    "ms": "msec millisec milliseconds",
    "us": "usec \u00b5s \u03bcs microseconds",
    "ns": "nsec nanoseconds",
    "min": "mins minutes",
    "h": "hr hrs hour hours",
    "d": "day days mjd jd",
}
_ASTROPY_NAMES = {word: name for name, words in _SPELLINGS.items() for word in (name, *words.split())}
_SUFFIX = r"(?i:deg|degrees?|rad|radians?|arcmin|arcsec|hours?|hr|[mun]?s|sec|seconds|days?|m?jd)|[mun]?K(?:_CMB|_RJ)?"
_NAME_WITH_UNIT = (
    re.compile(r"(?P<name>.+?)\s*[\[(](?P<unit>.+)[\])]"),
    re.compile(rf"(?P<name>.+?)(?:_|\s*/\s*|\s)(?P<unit>{_SUFFIX})"),
    # After any other name, _h is as likely to mean a horizontal polariser as hours.
    re.compile(r"(?P<name>(?i:ra|time|t))[_/](?P<unit>h)"),
)


def canonical_unit(unit: Any, source: object = "unit") -> str:
    """``K_CMB``, ``Kcmb``, ``µK``, ``muK``, astropy's units and the like as ``K``, ``mK``, ``uK`` or ``nK``."""
    if not (isinstance(unit, str) or hasattr(unit, "physical_type")):
        raise Refusal(f"{source}: 'unit' is {unit!r:.60}; give a name such as K, mK, uK or counts")
    name = str(unit).strip()
    prefix, scale = _temperature(name)
    return prefix + scale if scale == "K" else name


def _temperature(unit: str) -> tuple[str, str]:
    """The prefix, and K or K_RJ. For any other unit, no prefix and the unit itself."""
    if found := _TEMPERATURE.fullmatch(unit):
        return _LONG_PREFIXES.get(found["prefix"], found["prefix"]), "K_RJ" if found["rayleigh_jeans"] else "K"
    return "", unit.replace("\u00b5", "u").replace("\u03bc", "u")


def convertible(unit: str, target: str) -> bool:
    return _temperature(unit.strip())[1] == _temperature(target.strip())[1]


def unit_factor(unit: str, target: str, source: object) -> float:
    """What to multiply values in ``unit`` by to have them in ``target``."""
    unit, target = canonical_unit(unit, source), canonical_unit(target, source)
    if not convertible(unit, target):
        raise Refusal(
            f"{source}: 'unit' {unit!r} cannot be converted to {target!r}; "
            "calibrate the inputs to one unit, or each to K, mK or uK"
        )
    return _PREFIXES[_temperature(unit)[0]] / _PREFIXES[_temperature(target)[0]]


def root_of_square(unit: str) -> str | None:
    """``uK`` from ``uK^2``, ``uK2``, ``(uK_CMB)**2`` and the like. None if it is not the square of a temperature."""
    found = re.fullmatch(r"\(?(.+?)\)?\s*(?:\^|\*\*)?\{?[2\u00b2]\}?(?:_?CMB)?", unit.strip())
    return canonical_unit(found[1]) if found and _TEMPERATURE.fullmatch(found[1]) else None


@lru_cache(maxsize=1024)
def name_and_unit(header: str) -> tuple[str, str | None]:
    """A column's header may carry its unit: ``ra [deg]``, ``ra (deg)``, ``ra/deg`` or ``ra_deg``."""
    for pattern in _NAME_WITH_UNIT if len(header) < 200 else ():
        if found := pattern.fullmatch(header.strip()):
            return found["name"], found["unit"].strip()
    return header.strip(), None


@cache
def factor_to(target: str, unit: str) -> float | None:
    """From ``unit`` to ``target``, which is rad, s or another of astropy's units. None if it is of another kind."""
    from astropy import units  # slow to import

    name = _ASTROPY_NAMES.get(unit.strip().lower(), unit.strip())
    if name == "h" and units.Unit(target).is_equivalent("rad"):
        name = "hourangle"
    for spelling in (name, name.lower()):
        try:
            factor = float(units.Unit(spelling).to(target))
        except (ValueError, TypeError, ArithmeticError):
            continue
        return factor if 0 < factor < float("inf") else None
    return None


def in_unit(value: Any, target: str, field: str) -> Any:
    """The bare value of an astropy Quantity in ``target``. Anything without a unit is taken to be in it already."""
    if getattr(value, "unit", None) is None or not hasattr(value, "to_value"):
        return value
    try:
        return value.to_value(target)
    except (ValueError, TypeError):
        raise Refusal(f"{field} is in {str(value.unit)!r}; give it in {target or 'no unit'}") from None
