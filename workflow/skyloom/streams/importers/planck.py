"""Planck timelines, LFI's or HFI's: a science (SCI) and a pointing (PTG) file for each operational day."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, listed, reading
from skyloom.core.fits_tables import FitsColumn, FitsTable, fits_tables, is_fits
from skyloom.core.frames import same_frame
from skyloom.core.units import factor_to, unit_factor
from skyloom.streams.columns import Computed
from skyloom.streams.importers.common import Notices, masked_flags, required, signal_unit
from skyloom.streams.importers.rows import evenly_sampled, timing_of
from skyloom.streams.importers.settings import Input
from skyloom.streams.model import Chunk, Stream

_DETECTORS = {"planck-lfi": r"LFI\d\d[MS]", "planck-hfi": r"(100|143|217|353|545|857)[-_]\d[AB]?"}
_TICK_S = 2.0**-16
_WHAT = "a Planck timeline"


def instrument(path: Path) -> str | None:
    """The format's name, if the file is a timeline."""
    names = [table.name.upper() for table in fits_tables(path)] if is_fits(path) else []
    return next((key for key, known in _DETECTORS.items() if any(re.fullmatch(known, name) for name in names)), None)


def _detectors(path: Path) -> dict[str, FitsTable]:
    """By the names that Planck's papers use: LFI27M, 143-5, 100-1a."""
    tables = [t for t in fits_tables(path, _WHAT) if re.fullmatch("|".join(_DETECTORS.values()), t.name.upper())]
    named = {table.name.upper() if table.name[0] in "Ll" else table.name.lower(): table for table in tables}
    if len(named) < len(tables):
        raise Refusal(f"{path}: has two HDUs for one detector; give the archive's files")
    return named


def read(paths: Sequence[Path], settings: Input) -> list[Stream]:
    days: dict[str, dict[str, Path]] = {}
    for path in paths:
        detectors, day = _detectors(path), re.search(r"OD\d+", path.name)
        if not detectors or (day is None and len(paths) > 2):
            raise Refusal(
                f"{path}: has no detector's HDU, or no day such as OD0091 in its name; give the archive's files"
            )
        if re.search(r"[-_]RAW[-_.]", path.name):
            raise Refusal(f"{path}: is a RAW file, which is not calibrated; give the day's SCI and PTG files")
        kind = "PTG" if "THETA" in _columns(detectors[min(detectors)]) else "SCI"
        # Release numbers differ within a pair, so pair by day and by detector.
        pair = days.setdefault(f"{day[0] if day else 'day'} {min(detectors)}", {})
        if pair.setdefault(kind, path) != path:
            raise Refusal(f"{path}: is a second {kind} file for the day of {pair[kind]}; give one release")
    for pair in days.values():
        for missing in {"SCI", "PTG"} - set(pair):
            raise Refusal(
                f"{next(iter(pair.values()))}: its day's {missing} file is missing; give both files of each day"
            )
    notices, streams = Notices(), []
    for label, pair in sorted(days.items()):
        with reading(pair["SCI"], _WHAT):
            streams.append(_read_day(label.split()[0], pair["SCI"], pair["PTG"], settings, notices))
    return streams


def _read_day(day: str, science: Path, pointing: Path, settings: Input, notices: Notices) -> Stream:
    common, pointings = _columns(fits_tables(science)[0]), _detectors(pointing)
    ticks, timing = common["OBT"][:], None
    if (their_clock := _columns(fits_tables(pointing)[0]).get("OBT")) and not np.array_equal(
        their_clock[:1], ticks[:1]
    ):
        raise Refusal(f"{pointing}: 'OBT' starts at another time than in {science}; give a matching pair")
    if settings.flag_mask is None and not settings.ignore_flags and instrument(science) == "planck-hfi":
        notices.give(
            science,
            "every bit of 'FLAG' cuts, though 8 and 16 may only mark sources and the Galaxy; --flag-mask chooses",
        )
    chunks: list[Chunk] = []
    unit = None
    for name, table in _detectors(science).items():
        own, angles = _columns(table), _columns(pointings[name]) if name in pointings else {}
        if not {"THETA", "PHI", "PSI"} <= set(angles):
            raise Refusal(f"{pointing}: has no THETA, PHI and PSI for {name}; give the day's complete PTG file")
        if not {name.upper(), "SIGNAL"} & set(own):
            raise Refusal(
                f"{science}: HDU {name} has no column SIGNAL or {name}, only {listed(own)}; give the SCI file"
            )
        signal = own[name.upper() if name.upper() in own else "SIGNAL"]
        flags: list[tuple[FitsColumn, int | None]] = [(column, None) for key, column in common.items() if "FLAG" in key]
        flags += [(column, settings.flag_mask) for key, column in (*own.items(), *angles.items()) if "FLAG" in key]
        for column in (signal, *(column for column, _ in flags), *(angles[key] for key in ("THETA", "PHI", "PSI"))):
            if column.shape != ticks.shape:
                raise Refusal(
                    f"{column.table.file.path}: {name} {column.name!r} has {len(column)} rows but 'OBT' has "
                    f"{len(ticks)}; give a matching pair"
                )
        own_unit = required(signal_unit(signal.unit, settings, science, notices), science, "unit", "probably K")
        unit = unit or own_unit
        columns: dict[str, Any] = {key: _in_radians(angles[key.upper()], notices) for key in ("theta", "phi", "psi")}
        columns["signal"] = _scaled(signal, unit_factor(own_unit, unit, f"{science}: {name}"))
        columns["flags"] = _any_of([] if settings.ignore_flags else flags, len(ticks))
        tick_s = factor_to("s", common["OBT"].unit or "") or _TICK_S
        timing = timing or timing_of(ticks * tick_s, columns, science, settings.sample_rate_hz, notices)
        chunks += evenly_sampled(columns, timing, science, day, detector=name)
    stated = next(filter(None, (table.key("COORDSYS") for table in fits_tables(pointing))), None)
    if stated and settings.frame and not same_frame(stated, settings.frame):
        notices.give(
            pointing, f"header key 'COORDSYS' is {stated}, but the pointing is read as {settings.frame}, as asked"
        )
    return Stream(
        chunks=chunks, frame=required(settings.frame or stated, pointing, "frame", "probably ecliptic"), unit=str(unit)
    )


def _columns(table: FitsTable) -> dict[str, FitsColumn]:
    return {name.upper(): column for name, column in table.columns.items() if column.is_numeric}


def _in_radians(column: FitsColumn, notices: Notices) -> Computed:
    factor = factor_to("rad", column.unit or "rad")
    if factor is None:
        notices.give(column.table.file.path, f"{column.name!r} is marked {column.unit!r}, but is read as radians")
    return _scaled(column, factor or 1)


def _scaled(column: FitsColumn, factor: float) -> Computed:
    return Computed(len(column), lambda lo, hi: factor * column[lo:hi].astype(float))


def _any_of(flags: list[tuple[FitsColumn, int | None]], length: int) -> Computed:
    def read(start: int, stop: int) -> Array:
        marks = (masked_flags(column[start:stop], bits) for column, bits in flags)
        return np.any([np.zeros(stop - start, bool), *marks], axis=0)

    return Computed(length, read)
