"""Read a table of C_l or D_l. Its columns come first, then the settings, then a plain statement above the header."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, listed, reading
from skyloom.core.files import check_version
from skyloom.core.fits_tables import fits_tables, is_fits
from skyloom.core.parallel import log
from skyloom.core.text_tables import read_ecsv, read_text_table
from skyloom.core.units import canonical_unit, root_of_square, unit_factor
from skyloom.core.values import unmasked
from skyloom.instrument.dipole import CMB_UK

THEORY_ROWS = ("TT", "EE", "BB", "TE")
_WHAT = "a table of C_l or D_l"
_ALIASES = dict.fromkeys(("ELL", "ELLS", "LS", "MULTIPOLE", "MULTIPOLES", "\u2113"), "L")
_ALIASES |= {"TEMPERATURE": "TT", "GRADIENT": "EE", "CURL": "BB", "G-T": "TE", "GRAD-T": "TE", "ET": "TE"}
_NOT_SIMULATED = re.compile(r"TB|BT|EB|BE|C-[TG]|CURL-T|CURL-GRAD|[TE]?(P|PHI|D){1,2}[TE]?|ELL_M(IN|AX)")
_SYMBOL = r"([CD])_?\{?\\?(?:ELL|L|\u2113)\}?"
_NAME = re.compile(rf"(?:\d+:)?(?:{_SYMBOL}[_^ -]?)?\{{?(.*?)\}}?(?:[_ ]{_SYMBOL})?(?:_([UMN]?K\^?2))?")
_ELL = r"\\?(?:ELL|L|\u2113)"
_FACTOR = re.compile(rf"{_ELL}\s*\*?\s*\(\s*{_ELL}\s*\+\s*1\s*\)")
_SQUARE = re.compile(r"(?<![A-Za-z])((?:u|mu|micro|m|n|\u00b5|\u03bc)?K)(?:_?CMB)?[)\]]?(?:\^|\*\*)?\{?[2\u00b2](?!\d)")


@dataclass(frozen=True)
class _Column:
    header: str
    name: str
    values: Array
    kind: str | None
    unit: str | None


def read_theory(path: Path, kind: str | None = None, unit: str | None = None) -> Array:
    """C_l in uK^2 from l = 0. ``kind`` (cl or dl) and ``unit`` are needed only where the file does not show them."""
    with reading(path, _WHAT):
        columns, title, is_camb = _read_columns(path)
    used = _chosen(path, columns)
    ell = used.pop("L").values if "L" in used else np.arange(len(used["TT"].values))
    if not ell.size or np.any(np.diff(np.sort(ell)) != 1) or ell.min() not in (0, 1, 2):
        raise Refusal(f"{path}: column 'L' must hold each multipole once, from 2 or below; interpolate binned spectra")
    for field, given in (("kind", kind), ("unit", unit and canonical_unit(unit))):
        if given and (stated := {getattr(column, field) for column in used.values()} - {None, given}):
            log.warning(
                "%s: its columns say %s, so table_%s, %s, is not used for them", path, listed(stated), field, given
            )
    kinds, units = ({getattr(c, field) for c in used.values()} - {None} for field in ("kind", "unit"))
    if not all(column.kind for column in used.values()):
        kind = kinds.pop() if len(kinds) == 1 else _kind(path, title, is_camb, kind, ell, used["TT"].values)
    if not all(column.unit for column in used.values()):
        unit = units.pop() if len(units) == 1 else _unit(path, title, is_camb, unit)
    spectra = np.zeros((4, int(ell.max()) + 1))
    for name, column in used.items():
        own_kind, own_unit = column.kind or kind, column.unit or unit
        if not own_kind or not own_unit:
            raise Refusal(
                f"{path}: does not say whether it holds C_l or D_l, or in what unit; "
                "set simulation.sky.table_kind (cl or dl) and table_unit (K, mK or uK)"
            )
        to_microkelvin = CMB_UK if own_unit == "dimensionless" else unit_factor(own_unit, "uK", path)
        per_ell = 2 * np.pi / np.maximum(ell * (ell + 1), 1) if own_kind == "dl" else 1
        spectra[THEORY_ROWS.index(name), ell.astype(int)] = to_microkelvin**2 * per_ell * column.values
    if spectra[:3].min() < 0 or np.any(spectra[3] ** 2 > 1.001 * spectra[0] * spectra[1]):
        raise Refusal(f"{path}: TT, EE or BB is negative, or TE^2 exceeds TT * EE; check the columns' names and order")
    return spectra


def _read_columns(path: Path) -> tuple[list[_Column], list[str], bool]:
    """Also the lines above the numbers, and whether the header is the one that CAMB and Planck write."""
    if is_fits(path):
        tables = fits_tables(path, _WHAT)
        if not tables:
            raise Refusal(f"{path}: is a FITS file with no table; give {_WHAT}")
        stored = [column for column in tables[0].columns.values() if column.is_numeric]
        kind = "cl" if "TEMPERATURE" in tables[0].names else None  # HEALPix's own layout
        if kind and tables[0].key("ORDERING") and tables[0].key("PIXTYPE"):
            raise Refusal(f"{path}: is a map; give {_WHAT}")
        return [_named(c.name, c[:].ravel().astype(float), kind, c.unit) for c in stored], [], False
    if (table := read_ecsv(path, _WHAT)) is not None:
        ours = table.meta.get("format") == "skyloom-spectrum"
        check_version(path, table.meta.get("version", 1) if ours else 1)
        numeric = [column for column in table.itercols() if column.dtype.kind in "fiu" and column.ndim == 1]
        columns = [_named(c.name, unmasked(c)[0], "cl" if ours else None, unmasked(c)[1]) for c in numeric]
        return columns, [], False
    text = read_text_table(path, _WHAT, [name.lower() for name in ("L", *THEORY_ROWS, *_ALIASES)])
    raw = text.columns
    if "col1" in raw:
        if len(raw) not in (2, 5):
            raise Refusal(f"{path}: has no header line; add one that names the columns, such as L TT EE BB TE")
        for fault in text.faults.values():
            raise fault
        raw = dict(zip(("ell", *THEORY_ROWS), raw.values(), strict=False))
        log.warning("%s: has no header line, so its columns are taken as %s", path, listed(raw))
    columns = [_named(header, values, None, None) for header, values in raw.items()]
    for column in columns:
        if column.header in text.faults and column.name in ("L", *THEORY_ROWS):
            raise text.faults[column.header]
    headers = {header.upper() for header in raw}
    return columns, text.title, {"L", "TT", "EE", "TE"} <= headers and "ELL" not in headers


def _named(header: str, values: Array, kind: str | None, unit: str | None) -> _Column:
    """``TT``, ``Dl_TT``, ``C_l^TT [uK^2]``, ``2:TT`` and the like."""
    word, tag = re.fullmatch(r"(?s)(.*?)\s*(?:[\[(](.*)[\])])?", header[:200]).groups()  # type: ignore[union-attr]
    if tag and tag.upper() in THEORY_ROWS:
        word, tag = f"{word}_{tag}", None
    found = _NAME.fullmatch(word.upper())
    before, name, after, suffix = found.groups() if found else (None, word, None, None)
    letter, stated = before or after, unit or tag or (suffix and word[-len(suffix) :]) or ""
    square = _SQUARE.search(stated)
    if square and stated[: square.start()].strip("[( ") and not re.search(_SYMBOL, stated.upper()):
        square = None  # a factor ahead of it would be lost
    if not letter and (in_tag := re.match(_SYMBOL, stated.upper())):
        letter = in_tag[1]
    own_unit = root_of_square(stated) or (canonical_unit(square[1]) if square else None)
    return _Column(header, _ALIASES.get(name, name), values, f"{letter.lower()}l" if letter else kind, own_unit)


def _chosen(path: Path, columns: list[_Column]) -> dict[str, _Column]:
    used: dict[str, _Column] = {}
    unknown = []
    for column in columns:
        name = column.name or "TT"
        if name not in ("L", *THEORY_ROWS):
            unknown += [] if _NOT_SIMULATED.fullmatch(name) else [column]
            continue
        if column.values.dtype.kind != "f" or not np.all(np.abs(column.values) < 1e100):
            raise Refusal(f"{path}: column {column.header!r} has an empty or non-numeric value; fill it in")
        first = used.setdefault(name, column)
        both_kinds = {first.kind, column.kind} == {"cl", "dl"}
        if not (both_kinds or np.array_equal(first.values, column.values)):
            raise Refusal(f"{path}: columns {first.header!r} and {column.header!r} both mean {name}; remove one")
        if not column.name:
            log.warning("%s: column %r is taken as TT", path, column.header)
    if "TT" not in used:
        raise Refusal(f"{path}: column 'TT' is missing; name the columns L, TT, EE, BB, TE in a header line")
    if len({len(column.values) for column in used.values()}) > 1:
        raise Refusal(f"{path}: its columns differ in length; give each one value a multipole")
    if "L" not in used:
        for column in unknown:
            if (
                column.values.dtype.kind == "f"
                and np.all(np.diff(column.values) > 0)
                and np.any(column.values[:1] >= 1)
            ):
                raise Refusal(f"{path}: column {column.header!r} is unknown; if it is the multipole, name it L")
        if used["TT"].header != "TEMPERATURE":
            log.warning("%s: has no column L, so its rows are counted from l = 0", path)
    if unknown:
        log.warning("%s: ignored %s, which is none of L, TT, EE, BB, TE", path, listed(c.header for c in unknown))
    return used


def _kind(path: Path, title: list[str], is_camb: bool, given: str | None, ell: Array, tt: Array) -> str | None:
    """A symbol counts where it stands alone: not in a file's name, not denied, and not inside the formula of D_l."""
    told = set()
    for line in (line.upper()[:1000] for line in title):
        line = re.sub(r"\b(NOT?|WITHOUT|RATHER THAN|INSTEAD OF|MULTIPLY|DIVIDE)\b[^,;]*", "", line)
        if _FACTOR.search(line):
            told.add("dl" if re.search(r"2\s*\*?\s*(\\?PI|\u03a0)", line) else "another scaling")
        else:
            told |= {f"{c.lower()}l" for c in re.findall(rf"(?<![\w./-]){_SYMBOL}(?:'?S)?(?![\w/=-]|\.\w)", line)}
    if given or not told or (is_camb and told == {"dl"}):
        if given and len(told) == 1 and told != {given}:
            log.warning("%s: a comment says %s, but it is read as table_kind says, %s", path, listed(told), given)
        return given or ("dl" if is_camb else None)
    if "another scaling" in told or (len(told) > 1 and not is_camb):
        return None
    kind, reason = min(told), "as a comment says"
    if is_camb:
        # The header says D_l and a comment C_l. On large scales the CMB's D_l is flat, and its C_l falls as 1/l^2.
        low = (ell >= 2) & (ell <= 30) & (tt > 0)
        if low.sum() < 5:
            return None
        kind = "cl" if np.polyfit(np.log(ell[low]), np.log(tt[low]), 1)[0] < -0.9 else "dl"
        reason = "by the slope of TT, since its header suggests D_l and a comment C_l"
    log.warning("%s: is read as %s_l, %s; table_kind overrules that", path, kind[0].upper(), reason)
    return kind


def _unit(path: Path, title: list[str], is_camb: bool, given: str | None) -> str | None:
    told = list(dict.fromkeys(canonical_unit(unit) for line in title for unit in _SQUARE.findall(line)))
    if not told and any(re.match(r"\W*dimensionless\b", line.lower()) for line in title):
        told = ["dimensionless"]  # CLASS's default: in units of the CMB's temperature
    unit = canonical_unit(given) if given else told[0] if told else "uK" if is_camb else None
    if set(told) - {unit} or (not given and is_camb and unit != "uK"):
        log.warning(
            "%s: comments mention %s, and it is read in %s squared; table_unit chooses", path, listed(told), unit
        )
    return unit
