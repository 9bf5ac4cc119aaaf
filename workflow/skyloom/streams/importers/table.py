"""Samples from a table with named columns."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from skyloom.errors import Refusal, nearest
from skyloom.streams.importers.common import required
from skyloom.streams.importers.settings import Input
from skyloom.streams.importers.table_files import Columns, read_columns
from skyloom.streams.importers.timing import evenly_sampled
from skyloom.streams.model import Computed, Stream
from skyloom.units import canonical_unit, unit_factor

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
    return [_Table(path, settings).stream() for path in paths]


class _Table:
    def __init__(self, path: Path, settings: Input) -> None:
        self.path, self.settings = path, settings
        self.signals = [name.strip() for name in settings.columns.get("signal", "").split(",") if name.strip()]
        self.columns: Columns = {}
        for name, (values, unit) in read_columns(path, settings.hdu, (self.signals or ["signal"])[0]).items():
            # A header may carry the unit: "ra [deg]", "ra (deg)" or "ra_deg".
            tagged = re.fullmatch(r"(.+?)\s*[\[(](.+)[\])]|(.+)_(deg|rad|s|ms|mjd|[umn]?K)", name)
            self.columns[name.lower()] = values, unit or (tagged and (tagged[2] or tagged[4])) or None
            if tagged:
                self.columns.setdefault((tagged[1] or tagged[3]).lower(), self.columns[name.lower()])

    def name_of(self, role: str, needed: bool = False) -> str | None:
        name = self.settings.columns.get(role) or next((n for n in _USUAL_NAMES[role] if n in self.columns), None)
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

    def scaled(self, role: str, factors: dict[str, float], field: str, example: str) -> Computed:
        name = str(self.name_of(role, needed=True))
        values, unit = self.column(name)
        given = getattr(self.settings, field) or unit or (name if name.lower() == "mjd" else "")
        factor = required(factors.get(given.lower()), f"{self.path}: column {name!r}", field, example)
        return Computed(len(values), lambda lo, hi: factor * np.asarray(values[lo:hi], float))

    def angle(self, role: str) -> Computed:
        return self.scaled(role, _RADIANS, "angle_unit", "deg or rad")

    def stream(self) -> Stream:
        settings, frame = self.settings, self.settings.frame
        shared: dict[str, Any] = {role: self.angle(role) for role in ("psi", "phase", "azimuth") if self.name_of(role)}
        if self.name_of("theta") and "dec" not in settings.columns:
            shared |= {"theta": self.angle("theta"), "phi": self.angle("phi")}
        else:
            dec, frame = self.angle("dec"), frame or "equatorial"
            shared |= {
                "theta": Computed(len(dec), lambda lo, hi: np.pi / 2 - dec[lo:hi]),
                "phi": self.angle("ra"),
            }
        shared |= {role: self.column(name)[0] for role in ("flags", "period") if (name := self.name_of(role))}
        if isinstance(shared.get("flags"), np.ndarray) and np.isnan(shared["flags"]).any():
            raise Refusal(f"{self.path}: column 'flags' has empty cells; write 0 for good samples and 1 for bad ones")
        shared |= {f"templates/{name}": self.column(name)[0] for name in settings.templates}
        signals = {name: self.column(name) for name in self.signals or [str(self.name_of("signal", needed=True))]}
        units = [
            required(settings.unit or unit, self.path, "unit", "K, mK, uK, or a word such as counts")
            for _, unit in signals.values()
        ]
        if any(unit_factor(unit, units[0], self.path) != 1 for unit in units):
            raise Refusal(f"{self.path}: the signal columns differ in 'unit'; import each on its own")
        if self.name_of("time", needed=not settings.sample_rate_hz):
            time_s = self.scaled("time", _SECONDS, "time_unit", "s, ms or day")[:]
        else:
            time_s = np.arange(len(shared["theta"])) / (settings.sample_rate_hz or 1)
        chunks = []
        for name, (signal, _) in signals.items():
            columns = shared | {"signal": signal}
            for role, column in columns.items():
                if len(column) != len(time_s):
                    raise Refusal(
                        f"{self.path}: {role!r} has {len(column)} rows, not {len(time_s)}; give all columns one length"
                    )
            chunks += evenly_sampled(columns, time_s, self.path, name, self.path.stem, settings.sample_rate_hz)
        return Stream(
            chunks=chunks,
            frame=required(frame, self.path, "frame", "ecliptic, galactic or equatorial"),
            unit=canonical_unit(units[0]),
        )
