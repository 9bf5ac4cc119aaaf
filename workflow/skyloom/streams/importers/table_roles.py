"""Which column of a table plays which role, and in what unit and frame."""

import re
import warnings
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, listed, nearest
from skyloom.core.frames import frame_name
from skyloom.core.text_layout import number_in
from skyloom.core.units import factor_to, name_and_unit
from skyloom.streams.columns import Computed
from skyloom.streams.importers.common import Notices, signal_unit
from skyloom.streams.importers.settings import Input
from skyloom.streams.importers.table_files import Field, Sought, read_table_file

USUAL_NAMES = {
    "signal": ("signal", "tod"),
    "time": ("time", "t", "mjd"),
    "ra": ("ra", "raj2000"),
    "dec": ("dec", "decj2000"),
    "theta": ("theta",),
    "phi": ("phi",),
    "psi": ("psi",),
    "flags": ("flags", "flag"),
    "good": ("good",),
    "period": ("period",),
    "phase": ("phase",),
    "azimuth": ("azimuth", "az"),
    "elevation": ("elevation", "el"),
}
_OTHER_PAIRS = (("glon", "glat"), ("elon", "elat"), ("l", "b"))  # in place of ra and dec
_FRAME_WORDS = {
    "horizon": r"az|azimuth|el|elev|elevation|alt|altitude",
    "galactic": r"glon|glat|gal|galactic|gl|gb|lii|bii",
    "ecliptic": r"elon|elat|ecl|ecliptic",
    "equatorial": r"(ra|dec?)([jb]?\d{4})?|alpha|delta|ascension|rightascension|decl|declination|icrs|j2000",
}
_UNIT_OPTIONS = {"rad": ("angle_unit", "deg or rad", "an angle"), "s": ("time_unit", "s, ms or day", "time")}
_MJD_ZERO = np.datetime64("1858-11-17", "us")


class Roles:
    def __init__(self, path: Path, settings: Input, notices: Notices) -> None:
        self.path, self.settings, self.notices = path, settings, notices
        self.unknown: dict[str, str] = {}  # asked for all at once, since a large table is slow to read

        def sought(*roles: str) -> list[str]:
            texts = [settings.columns.get(role) or ",".join(USUAL_NAMES[role]) for role in roles]
            names = [name.strip().lower() for text in texts for name in (text, *text.split(","))]
            return names + [name_and_unit(name)[0] for name in names]

        others = [name.lower() for name in settings.templates] + [name for pair in _OTHER_PAIRS for name in pair]
        names = Sought(sought("signal"), [*sought("dec", "theta"), "glat", "elat"], sought(*USUAL_NAMES) + others)
        self.file = read_table_file(path, settings.hdu, names, notices)
        self.named = {
            role: [text] if _matches(text, self.file.fields) else [n.strip() for n in text.split(",") if n.strip()]
            for role, text in settings.columns.items()
        }
        self.usual = dict(USUAL_NAMES)
        if not self.name_of("dec", 0):
            for lon, lat in reversed(_OTHER_PAIRS):
                if _matches(lon, self.file.fields) and _matches(lat, self.file.fields):
                    self.usual |= {"ra": (lon,), "dec": (lat,)}
        self.has_theta = bool(self.name_of("theta", 0)) and not self.named.get("dec")

    def name_of(self, role: str, detector: int, needed: bool = False) -> str | None:
        """A role has one column for all detectors, or one for each. Named as nothing, it has none."""
        given = self.named.get(role)
        if given is None:
            given = [name for name in self.usual[role] if _matches(name, self.file.fields)]
            if len(given) > 1 and role == "signal":
                self.notices.give(self.path, f"column {given[0]!r} is read as {role}, and {given[1]!r} is ignored")
            given = given[:1]
        if len(given) > 1 and len(given) != len(self.named.get("signal", [])):
            raise Refusal(f"{self.path}: 'columns' names {len(given)} for {role!r}; give one, or one for each signal")
        if needed and not given:
            raise Refusal(
                f"{self.path}: has no column {role!r}; name yours with --column {role}=NAME, "
                f"from: {listed((field.name for field in self.file.fields), 40)}"
            )
        return given[detector % len(given)] if given else None

    def flag_names(self, role: str, detector: int) -> list[str]:
        """``a+b`` stands for two columns, either of which marks a sample."""
        name = self.name_of(role, detector)
        return [] if not name else [name] if _matches(name, self.file.fields) else list(map(str.strip, name.split("+")))

    def field(self, name: str) -> Field:
        """The column that ``NAME``, ``HDU/NAME``, ``NAME[2]`` or ``NAME [unit]`` stands for, with its unit."""
        fields, (hdu, _, rest) = self.file.fields, name.partition("/")
        if rest and not _matches(name, fields) and hdu.strip().upper() in self.file.others:
            fields, name = self.file.others[hdu.strip().upper()](), rest.strip()
        if found := _matches(name, fields):
            if found[0].fault:
                raise found[0].fault
            if len(found) > 1:
                self.notices.give(self.path, f"column {found[0].name!r} is read, and {found[1].name!r} is ignored")
            return replace(found[0], unit=found[0].unit or name_and_unit(found[0].name)[1])
        tagged = re.fullmatch(r"(?P<column>.+?)\s*\[(?P<tag>[^\[\]]+)\]", name)
        if not tagged:
            names = [field.name for field in fields]
            if rest and self.file.others and fields is self.file.fields:
                raise Refusal(f"{self.path}: has no table {hdu!r}; {nearest(hdu.upper(), self.file.others)}")
            raise Refusal(f"{self.path}: has no column {name!r}; {nearest(name.lower(), map(str.lower, names))}")
        column, tag = tagged["column"], tagged["tag"]  # a unit, or the number of an element
        whole = self.field(column if fields is self.file.fields else f"{hdu}/{column}")
        if not tag.isdecimal():
            return replace(whole, unit=tag)
        if not int(tag) < prod(whole.values.shape[1:]):
            raise Refusal(f"{self.path}: column {whole.name!r} has no element {tag}; count them from 0")
        return replace(whole, values=_Element(whole.values, int(tag)))

    def numbers(self, name: str, factor: float = 1) -> Computed:
        """One value a sample. The values of a column that has several in a row follow one another."""
        found = self.field(name)
        values, width = found.values, prod(found.values.shape[1:])
        if not found.is_numeric or not width:
            words = (word for word in values[:100].astype(str).ravel().tolist() if number_in(word) is None)
            example = next((f", such as {word!r:.40}" for word in words), "")
            raise Refusal(
                f"{self.path}: column {name!r} holds other things than numbers{example}; write them like 1234.5"
            )

        def read(start: int, stop: int) -> Array:
            rows = np.asarray(values[start // width : -(-stop // width)], float).ravel()
            return factor * rows[start % width :][: stop - start]

        return Computed(len(values) * width, read)

    def scaled(self, name: str, target: str) -> Computed:
        """An angle in rad, or a time in s. The column's own unit comes before the option."""
        found, (option, example, kind) = self.field(name), _UNIT_OPTIONS[target]
        if target == "s" and not found.is_numeric:
            seconds = self._dates_s(found)
            return Computed(len(seconds), lambda lo, hi: seconds[lo:hi])
        stated, given = found.unit, getattr(self.settings, option)
        if target == "s" and not stated:
            stated = found.name if found.name.lower() in ("mjd", "jd") else self.file.keys.get("TIMEUNIT")
        factor = factor_to(target, str(stated)) if stated else None
        if stated and factor is None:
            problem = f"column {found.name!r} is marked {stated!r}, which is no known unit of {kind}"
            if not given:
                raise Refusal(f"{self.path}: {problem}; give --{option.replace('_', '-')} ({example})")
            self.notices.give(self.path, f"{problem}; it is read in {given}")
        elif factor and given and not np.isclose(factor / (factor_to(target, given) or 1), 1):
            self.notices.give(
                self.path,
                f"column {found.name!r} is read in its own unit, {stated}, and not in {given}; "
                f"to overrule the file, name the column as '{name} [{given}]'",
            )
        if not (factor or given):
            self.unknown[option] = example
        return self.numbers(name, factor or factor_to(target, given or target) or 1)

    def _dates_s(self, found: Field) -> Array:
        """Seconds from MJD 0, as for a column of MJDs."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # NumPy warns as it converts a time zone to UTC
                dates = np.asarray(found.values[:]).ravel().astype("datetime64[us]")
        except (ValueError, TypeError) as error:
            raise Refusal(
                f"{self.path}: column {found.name!r} holds neither numbers nor ISO dates ({error}); "
                "write times like 2024-03-05T10:00:00.25"
            ) from None
        return (dates - _MJD_ZERO) / np.timedelta64(1, "s")

    def signal_unit(self, name: str) -> str:
        found = self.field(name)
        # The _h or _s at the end of a signal's name is not hours or seconds.
        suffix = found.name.endswith(f"_{found.unit}") and not str(found.unit).removesuffix("_CMB").count("K")
        unit = signal_unit(None if suffix else found.unit, self.settings, self.path, self.notices)
        if not unit:
            self.unknown["unit"] = "K, mK, uK, or a word such as counts"
        return unit or ""

    def frame(self) -> str:
        """From the names of the pointing's columns, the header, or the option."""
        names = [
            self.field(str(self.name_of(r, 0, True))).name
            for r in (("phi", "theta") if self.has_theta else ("ra", "dec"))
        ]
        words = [word for name in names for word in re.findall(r"[a-z0-9]+", name.lower())]
        told = [frame for frame, known in _FRAME_WORDS.items() if any(re.fullmatch(known, word) for word in words)]
        if [name_and_unit(name)[0].lower() for name in names] == ["l", "b"]:
            told = ["galactic"]
        given, pair = self.settings.frame, f"columns {names[0]!r} and {names[1]!r}"
        if "horizon" in told or len(told) > 1:
            problem = f"{pair} look like " + ("horizon coordinates" if told == ["horizon"] else "different frames")
            if not given:
                raise Refusal(f"{self.path}: {problem}; convert them to RA and Dec, or if they are not, give --frame")
            self.notices.give(self.path, f"{problem}, but are read as {given}")
            return given
        if stated := self._stated_frame():
            told = told or [stated]
            if told != [stated] and not given:
                self.notices.give(
                    self.path,
                    f"header key 'COORDSYS' says {stated}, but {pair} are read as {told[0]}, by their names"
                    + "; if the header is right, give --frame" * (told == ["equatorial"]),
                )
        if given and told and told != [given]:
            # Other longitudes are often stored under the names ra and dec; the reverse is not done.
            frame = given if told == ["equatorial"] else told[0]
            self.notices.give(
                self.path, f"{pair} are {told[0]} by the file and {given} by 'frame'; they are read as {frame}"
            )
            return frame
        if not (given or told):
            if self.has_theta:
                self.unknown["frame"] = "ecliptic, galactic or equatorial"
            else:
                self.notices.give(self.path, f"{pair} are taken as equatorial; if they are not, give --frame")
        frame = given or (told or ["equatorial"])[0]
        if frame == "equatorial" and not any("2000" in word for word in words):
            self._check_equinox(words, pair)
        return frame

    def _stated_frame(self) -> str | None:
        try:
            return frame_name(header, self.path) if (header := self.file.keys.get("COORDSYS")) else None
        except Refusal:
            self.notices.give(self.path, f"header key 'COORDSYS' is {header!r}, which is unknown and is ignored")
            return None

    def _check_equinox(self, words: list[str], pair: str) -> None:
        equinox, system = (str(self.file.keys.get(key) or "") for key in ("EQUINOX", "RADESYS"))
        if (
            any("1950" in word for word in words)
            or system.startswith(("FK4", "GAPPT"))
            or "2000" not in (equinox or "2000")
        ):
            self.notices.give(self.path, f"{pair} are read as J2000, but the file gives another equinox; convert them")


def _matches(name: str, fields: list[Field]) -> list[Field]:
    """By the exact header; else whatever its case; else without the unit in it."""
    for spelling in (str, str.lower, lambda header: name_and_unit(header)[0].lower()):
        if found := [field for field in fields if spelling(field.name) == (name if spelling is str else name.lower())]:
            return found
    return []


class _Element:
    """One of the several values in each row."""

    def __init__(self, values: Any, index: int) -> None:
        self.values, self.index, self.shape = values, index, values.shape[:1]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, span: slice) -> Array:
        rows = self.values[span]
        return rows.reshape(len(rows), prod(rows.shape[1:]))[:, self.index]
