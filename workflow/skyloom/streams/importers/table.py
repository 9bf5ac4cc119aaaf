"""Samples from a table with named columns."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from skyloom.core.errors import Refusal, nearest
from skyloom.core.parallel import log
from skyloom.core.units import canonical_unit, unit_factor
from skyloom.streams.importers.common import ask_for
from skyloom.streams.importers.settings import Input
from skyloom.streams.importers.table_files import Columns, read_columns
from skyloom.streams.importers.timing import evenly_sampled
from skyloom.streams.model import SLAB_SAMPLES, Chunk, Computed, Stream

_USUAL_NAMES = {
    "signal": ("signal", "tod"),
    "time": ("time", "t", "mjd"),
    "ra": ("ra", "raj2000"),
    "dec": ("dec", "decj2000"),
    "theta": ("theta",),
    "phi": ("phi",),
    "psi": ("psi",),
    "flags": ("flags", "flag"),
    "period": ("period",),
    "phase": ("phase",),
    "azimuth": ("azimuth", "az"),
}
_RADIANS = dict.fromkeys(("rad", "radian", "radians"), 1.0) | dict.fromkeys(("deg", "degree", "degrees"), np.pi / 180)
_SECONDS = dict.fromkeys(("s", "sec", "seconds"), 1.0) | dict.fromkeys(("d", "day", "days", "mjd", "jd"), 86400.0)
_SECONDS |= {"ms": 1e-3, "min": 60.0, "h": 3600.0}


def read(paths: Sequence[Path], settings: Input) -> list[Stream]:
    for role in set(settings.columns) - set(_USUAL_NAMES):
        raise Refusal(f"{paths[0]}: 'columns' has no role {role!r}; {nearest(role, _USUAL_NAMES)}")
    tables = (_Table(path, settings) for path in paths)
    streams, timed = zip(*((table.stream(), table.name_of("time", 0)) for table in tables), strict=True)
    return _told_apart(streams, paths) if all(timed) and settings.simultaneous else list(streams)


def _told_apart(streams: Sequence[Stream], paths: Sequence[Path]) -> list[Stream]:
    """Tables that cover the same times under one signal name are of different detectors."""
    chunks = sorted((c for stream in streams for c in stream.chunks), key=lambda c: (c.detector, c.start_s or 0))
    for a, b in pairwise(chunks):
        if (
            a.detector == b.detector
            and a.file != b.file
            and (b.start_s or 0) - (a.start_s or 0) < 0.5 * len(a) / a.sample_rate_hz
        ):
            break
    else:
        return list(streams)
    log.warning(
        "%s and %s cover the same times, so each table is taken as a detector; "
        "if they are one, set input.simultaneous to false",
        a.file,
        b.file,
    )
    unique = len({path.stem for path in paths}) == len(paths)
    names = {str(path): path.stem if unique else "-".join(path.with_suffix("").parts).strip("/-") for path in paths}

    def renamed(chunk: Chunk) -> Chunk:
        column = f".{chunk.detector}" if len(streams[0].detectors) > 1 else ""
        return replace(chunk, detector=names[chunk.file] + column)

    return [stream.with_chunks(renamed) for stream in streams]


class _Table:
    def __init__(self, path: Path, settings: Input) -> None:
        self.path, self.settings = path, settings
        self.unknown: dict[str, str] = {}  # asked for all at once, since a large table is slow to read
        self.columns: Columns = {}
        signal = settings.columns.get("signal", "").split(",")[0].strip() or "signal"
        for name, (values, unit) in read_columns(path, settings.hdu, signal).items():
            # A header may carry the unit: "ra [deg]", "ra (deg)" or "ra_deg".
            tagged = re.fullmatch(r"(.+?)\s*[\[(](.+)[\])]|(.+)_(deg|rad|s|ms|mjd|[umn]?K)", name)
            self.columns[name.lower()] = values, unit or (tagged and (tagged[2] or tagged[4])) or None
            if tagged:
                self.columns.setdefault((tagged[1] or tagged[3]).lower(), self.columns[name.lower()])
        self.named = {
            role: [text] if text.lower() in self.columns else [name.strip() for name in text.split(",") if name.strip()]
            for role, text in settings.columns.items()
        }

    def name_of(self, role: str, detector: int, needed: bool = False) -> str | None:
        """A role has one column for all detectors, or one for each."""
        given = self.named.get(role) or [n for n in _USUAL_NAMES[role] if n in self.columns][:1]
        if len(given) > 1 and len(given) != len(self.named.get("signal", [])):
            raise Refusal(f"{self.path}: 'columns' names {len(given)} for {role!r}; give one, or one for each signal")
        name = given[detector % len(given)] if given else None
        if name is None and needed:
            raise Refusal(
                f"{self.path}: has no column {role!r}; "
                f"name yours with --column {role}=NAME, from: {', '.join(self.columns)}"
            )
        return name

    def column(self, name: str) -> tuple[Any, str | None]:
        if name.lower() not in self.columns:
            raise Refusal(f"{self.path}: has no column {name!r}; {nearest(name.lower(), self.columns)}")
        values, unit = self.columns[name.lower()]
        if isinstance(values, np.ndarray) and (values.ndim != 1 or values.dtype.kind not in "fiub"):
            raise Refusal(f"{self.path}: column {name!r} does not hold one number a row; convert it")
        return values, unit

    def scaled(self, role: str, detector: int, factors: dict[str, float], field: str, example: str) -> Computed:
        name = str(self.name_of(role, detector, needed=True))
        values, unit = self.column(name)
        given = (getattr(self.settings, field) or unit or (name if name.lower() == "mjd" else "")).lower()
        if given not in factors:
            self.unknown[field] = example
        return Computed(len(values), lambda lo, hi: factors[given] * np.asarray(values[lo:hi], float))

    @property
    def has_theta(self) -> bool:
        return bool(self.name_of("theta", 0)) and "dec" not in self.named

    def columns_of(self, detector: int) -> dict[str, Any]:
        def angle(role: str) -> Computed:
            return self.scaled(role, detector, _RADIANS, "angle_unit", "deg or rad")

        found: dict[str, Any] = {r: angle(r) for r in ("psi", "phase", "azimuth") if self.name_of(r, detector)}
        if self.has_theta:
            found |= {"theta": angle("theta"), "phi": angle("phi")}
        else:
            dec = angle("dec")
            found |= {"theta": Computed(len(dec), lambda lo, hi: np.pi / 2 - dec[lo:hi]), "phi": angle("ra")}
        for role in ("signal", "flags", "period"):
            if name := self.name_of(role, detector, needed=role == "signal"):
                found[role] = self.column(name)[0]
        if isinstance(found.get("flags"), np.ndarray) and np.isnan(found["flags"]).any():
            raise Refusal(f"{self.path}: column 'flags' has empty cells; write 0 for good samples and 1 for bad ones")
        if self.name_of("time", detector, needed=not self.settings.sample_rate_hz):
            found["time"] = self.scaled("time", detector, _SECONDS, "time_unit", "s, ms or day")
        found |= {f"templates/{name}": self.column(name)[0] for name in self.settings.templates}
        for role, column in found.items():
            if len(column) != (rows := len(found["signal"])):
                raise Refusal(f"{self.path}: {role!r} has {len(column)} rows, not {rows}; give all columns one length")
        return found

    def check_angle_unit(self, columns: dict[str, Any]) -> None:
        """Judged by the first rows that are good."""
        rows = slice(0, SLAB_SAMPLES)
        theta, phi = columns["theta"][rows], columns["phi"][rows]
        good = np.isfinite(theta + phi) & (columns["flags"][rows] == 0 if "flags" in columns else True)
        height = np.abs(theta - (0 if self.has_theta else np.pi / 2))[good].max(initial=0)
        around = np.abs(phi)[good].max(initial=0)
        if self.settings.angle_unit == "rad" and (height > 2 * np.pi or around > 5 * np.pi):
            raise Refusal(f"{self.path}: the angles reach {max(height, around):.4g}; set 'angle_unit' to deg")
        if self.settings.angle_unit == "deg" and 0 < np.degrees(max(2 * height, around)) <= 2 * np.pi:
            log.warning("%s: the angles stay within a few degrees of zero; if they are radians, say so", self.path)

    def stream(self) -> Stream:
        settings = self.settings
        names = self.named.get("signal") or [str(self.name_of("signal", 0, needed=True))]
        detectors = {name: self.columns_of(number) for number, name in enumerate(names)}
        units = [settings.unit or self.column(name)[1] or "" for name in names]
        frame = settings.frame or ("" if self.has_theta else "equatorial")
        self.unknown |= {} if all(units) else {"unit": "K, mK, uK, or a word such as counts"}
        self.unknown |= {} if frame else {"frame": "ecliptic, galactic or equatorial"}
        ask_for(self.path, self.unknown)
        if any(unit_factor(unit, units[0], self.path) != 1 for unit in units):
            raise Refusal(f"{self.path}: the signal columns differ in 'unit'; import each on its own")
        self.check_angle_unit(detectors[names[0]])
        chunks = []
        for name, columns in detectors.items():
            count = len(columns["signal"])
            time_s = columns.pop("time")[:] if "time" in columns else np.arange(count) / (settings.sample_rate_hz or 1)
            chunks += evenly_sampled(columns, time_s, self.path, name, self.path.stem, settings.sample_rate_hz)
        return Stream(chunks=chunks, frame=frame, unit=canonical_unit(units[0]))
