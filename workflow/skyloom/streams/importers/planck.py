"""Planck LFI timelines: a science (SCI) and a pointing (PTG) file for each operational day."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from skyloom.core.errors import Refusal
from skyloom.maps.reader import open_fits
from skyloom.streams.importers.common import required
from skyloom.streams.importers.fits_columns import FitsColumn, is_fits
from skyloom.streams.importers.settings import Input
from skyloom.streams.importers.timing import evenly_sampled
from skyloom.streams.model import Computed, Stream

_RADIOMETER = re.compile(r"LFI\d\d[MS]")
_TICK_S = 2.0**-16
_WHAT = "a Planck LFI timeline"


def is_timeline(path: Path) -> bool:
    if not is_fits(path):
        return False
    with open_fits(path, "a FITS table") as hdus:
        return any(_RADIOMETER.fullmatch(hdu.name) for hdu in hdus)


def read(paths: Sequence[Path], settings: Input) -> list[Stream]:
    days: dict[str, dict[str, Path]] = {}
    for path in paths:
        with open_fits(path, _WHAT) as hdus:
            radiometers = [hdu for hdu in hdus if _RADIOMETER.fullmatch(hdu.name)]
            day = re.search(r"OD\d+", path.name)
            if not radiometers or (day is None and len(paths) > 2):
                raise Refusal(
                    f"{path}: has no radiometer HDU, or no day such as OD0091 in its name; give the archive's files"
                )
            kind = "PTG" if "THETA" in radiometers[0].columns.names else "SCI"
            # Release numbers differ within a pair, so pair by day and by radiometer.
            pair = days.setdefault(f"{day[0] if day else 'day'} {min(hdu.name for hdu in radiometers)}", {})
        if pair.setdefault(kind, path) != path:
            raise Refusal(f"{path}: is a second {kind} file for the day of {pair[kind]}; give one release")
    for pair in days.values():
        for missing in {"SCI", "PTG"} - set(pair):
            raise Refusal(
                f"{next(iter(pair.values()))}: its day's {missing} file is missing; give both files of each day"
            )
    return [_read_day(day.split()[0], pair["SCI"], pair["PTG"], settings) for day, pair in sorted(days.items())]


def _read_day(day: str, science: Path, pointing: Path, settings: Input) -> Stream:
    chunks, units, frames = [], [], []
    with open_fits(pointing, _WHAT) as ptg:
        angles = {hdu.name: _columns(pointing, ptg, hdu.name) for hdu in ptg if _RADIOMETER.fullmatch(hdu.name)}
        frames = [hdu.header.get("COORDSYS") for hdu in ptg]
    with open_fits(science, _WHAT) as sci:
        common = _columns(science, sci, 1)
        ticks = common["OBT"][:].astype(float)
        for name in filter(_RADIOMETER.fullmatch, (hdu.name for hdu in sci)):
            own = _columns(science, sci, name)
            signal = own.get(name) or own["SIGNAL"]
            if not {"THETA", "PHI", "PSI"} <= set(angles.get(name, ())):
                raise Refusal(f"{pointing}: has no THETA, PHI and PSI for {name}; give the day's complete PTG file")
            units.append(sci[name].columns[signal.name].unit)
            flags = [column for key, column in (*common.items(), *own.items()) if "FLAG" in key]
            columns: dict[str, Any] = {key: angles[name][key.upper()] for key in ("theta", "phi", "psi")}
            for column in (signal, *flags, *columns.values()):
                if len(column) != len(ticks):
                    raise Refusal(
                        f"{column.path}: {name} {column.name!r} has {len(column)} rows but 'OBT' has {len(ticks)}; "
                        "give a matching pair"
                    )
            columns |= {"signal": signal, "flags": _any_of(flags, len(ticks))}
            chunks += evenly_sampled(columns, ticks * _TICK_S, science, name, day, settings.sample_rate_hz)
    return Stream(
        chunks=chunks,
        frame=required(settings.frame or next(filter(None, frames), None), pointing, "frame", "probably ecliptic"),
        unit=required(settings.unit or (len(set(units)) == 1 and units[0]), science, "unit", "probably K"),
    )


def _columns(path: Path, hdus: Any, key: str | int) -> dict[str, FitsColumn]:
    index = hdus.index_of(key)
    return {
        name.upper(): FitsColumn(path, index, name, hdus[index].header["NAXIS2"]) for name in hdus[index].columns.names
    }


def _any_of(flags: list[FitsColumn], length: int) -> Computed:
    return Computed(length, lambda lo, hi: np.any([np.zeros(hi - lo), *(column[lo:hi] for column in flags)], axis=0))
