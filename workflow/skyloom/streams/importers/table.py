"""Samples from a table with named columns."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from skyloom.core.arrays import Array, slabs
from skyloom.core.errors import Refusal, listed, nearest
from skyloom.core.parallel import log
from skyloom.core.units import factor_to, name_and_unit, unit_factor
from skyloom.streams.angles import is_unwrapped, looks_like_degrees
from skyloom.streams.columns import Column, Computed
from skyloom.streams.copies import check_copies
from skyloom.streams.importers.common import Notices, ask_for, masked_flags
from skyloom.streams.importers.rows import evenly_sampled, timing_of
from skyloom.streams.importers.settings import Input
from skyloom.streams.importers.table_files import Field
from skyloom.streams.importers.table_roles import USUAL_NAMES, Roles
from skyloom.streams.importers.timing import Timing
from skyloom.streams.model import SLAB_SAMPLES, Chunk, Stream

_OTHER_ANGLES = ("psi", "phase", "azimuth", "elevation")
_LIKE_FLAGS = re.compile(r"flag|mask|valid|quality|(?<![a-z])(bad|good|ok)(?![a-z])", re.IGNORECASE)


def read(paths: Sequence[Path], settings: Input) -> list[Stream]:
    for role in set(settings.columns) - set(USUAL_NAMES):
        raise Refusal(f"{paths[0]}: 'columns' has no role {role!r}; {nearest(role, USUAL_NAMES)}")
    notices = Notices()
    tables = (Roles(path, settings, notices) for path in paths)
    with np.errstate(over="ignore", invalid="ignore"):  # absurd values are refused by name, later
        streams, timed = zip(*((_stream(table), table.name_of("time", 0)) for table in tables), strict=True)
    if not (all(timed) and settings.simultaneous):
        return list(streams)
    return _told_apart(streams, paths)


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
    check_copies(chunks, refuse=False)  # two noiseless detectors may well agree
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


def _stream(table: Roles) -> Stream:
    path, settings = table.path, table.settings
    names = table.named.get("signal") or [str(table.name_of("signal", 0, needed=True))]
    if len(set(names)) < len(names):
        raise Refusal(f"{path}: 'columns' names a signal twice, so its samples would count twice; name each once")
    detectors = [_columns(table, number, name) for number, name in enumerate(names)]
    units, frame = [table.signal_unit(name) for name in names], table.frame()
    ask_for(path, table.unknown)
    _mention_unused(table, detectors)
    chunks, timings = [], dict[str | None, Timing]()
    for number, (label, unit, columns) in enumerate(zip(_labels(table, names), units, detectors, strict=True)):
        time, clock = columns.pop("time", None), table.name_of("time", number)
        if (factor := unit_factor(unit, units[0], f"{path}: column {label!r}")) != 1:
            columns["signal"] = table.numbers(names[number], factor)
        _check_angles(table, columns)
        _flag_blanks(table, columns)
        if clock not in timings:
            time_s = np.arange(len(columns["signal"])) / (settings.sample_rate_hz or 1) if time is None else time[:]
            timings[clock] = timing_of(time_s, columns, path, settings.sample_rate_hz, table.notices)
        chunks += evenly_sampled(columns, timings[clock], path, path.stem, detector=label)
    return Stream(chunks=chunks, frame=frame, unit=units[0])


def _labels(table: Roles, names: list[str]) -> list[str]:
    """Names for the detectors: those of their columns, without the HDU, and with no slash."""

    def short(name: str) -> str:
        header, (hdu, _, rest) = table.field(name).name, name.partition("/")
        name = rest.strip() if rest and hdu.strip().upper() in table.file.others else name
        overruled = re.search(r"\[.*\D.*\]$", name) and name.lower() != header.lower()
        return name_and_unit(name)[0] if "/" in name or overruled else name

    labels = [short(name) for name in names]
    return [label.replace("/", "_") for label in (labels if len(set(labels)) == len(labels) else names)]


def _columns(table: Roles, detector: int, signal: str) -> dict[str, Any]:
    """One detector's columns under the names that a Chunk gives them, and its time."""
    path, settings = table.path, table.settings

    def angle(role: str) -> Computed:
        return table.scaled(str(table.name_of(role, detector, needed=True)), "rad")

    found: dict[str, Any] = {"signal": table.numbers(signal)}
    rows = len(found["signal"])
    if table.has_theta:
        found |= {"theta": angle("theta"), "phi": angle("phi")}
    else:
        dec = angle("dec")
        found |= {"theta": Computed(len(dec), lambda lo, hi: np.pi / 2 - dec[lo:hi]), "phi": angle("ra")}
    found |= {role: angle(role) for role in ("psi", "phase", "azimuth") if table.name_of(role, detector)}
    if (name := table.name_of("elevation", detector)) and (
        table.named.get("elevation") or _is_angle(table, name, rows)
    ):
        found["elevation"] = angle("elevation")
    if name := table.name_of("period", detector):
        found["period"] = table.numbers(name)
    if name := table.name_of("time", detector, needed=not settings.sample_rate_hz):
        found["time"] = table.scaled(name, "s")
    elif prod(table.field(signal).values.shape[1:]) > 1:
        table.notices.give(path, f"the values in each row of {signal!r} are taken as consecutive samples")
    found |= {f"templates/{name.replace('/', '_')}": table.numbers(name) for name in settings.templates}
    for role in () if settings.ignore_flags else ("flags", "good"):
        for name in table.flag_names(role, detector):
            found[f"{role} {name}"] = _bad_rows(table, role, name, rows)
    for role, column in found.items():
        if len(column) != rows:
            raise Refusal(
                f"{path}: {role!r} has {len(column)} values, but the signal has {rows}; give all columns one length, "
                "or pick one of a row's values as NAME[0]"
            )
    for key in [key for key in found if key.startswith(("flags ", "good "))]:
        found["flags"] = _either(found.pop(key), found.get("flags"))
    return found


def _is_angle(table: Roles, name: str, rows: int) -> bool:
    """A column that was not asked for must not get the table refused."""
    found = table.field(name)
    unit = found.unit or table.settings.angle_unit
    return bool(unit and factor_to("rad", unit)) and found.is_numeric and prod(found.values.shape) == rows


def _bad_rows(table: Roles, role: str, name: str, samples: int) -> Computed:
    """If a sample has several flags, such as bits, any of them marks it."""
    values, stored = table.numbers(name), table.field(name).values
    if isinstance(stored, np.ndarray) and np.isnan(stored).any():
        marks = "0 for good samples and 1 for bad ones" if role == "flags" else "1 for good samples and 0 for bad ones"
        raise Refusal(f"{table.path}: column {name!r} has empty cells; write {marks}")
    width = len(values) // samples if len(stored) == samples > 0 else 1
    if width > 1 and role == "flags" and table.settings.flag_mask is not None:
        raise Refusal(
            f"{table.path}: column {name!r} has {width} flags a sample; in place of 'flag_mask', pick one as NAME[0]"
        )

    def read(start: int, stop: int) -> Array:
        marks = values[start * width : stop * width].reshape(-1, width)
        if role == "good" and np.any(odd := np.isfinite(marks) & (marks != 0) & (marks != 1)):
            raise Refusal(f"{table.path}: column {name!r} holds {marks[odd][0]:g}; as 'good' it must be 1, or 0 if bad")
        if role == "flags" and table.settings.flag_mask is not None:
            exact = np.ravel(stored[start:stop]) if len(stored) == len(values) else marks[:, 0]  # not through floats
            return masked_flags(exact, table.settings.flag_mask)
        return np.any(marks != (role == "good"), axis=1)

    return Computed(len(values) // width, read)


def _either(bad: Column, also: Column | None) -> Column:
    return bad if also is None else Computed(len(bad), lambda lo, hi: bad[lo:hi] | also[lo:hi])


def _flag_blanks(table: Roles, columns: dict[str, Any]) -> None:
    """An empty cell, a NaN or a FITS null marks its sample as bad."""
    rows, flags = len(columns["signal"]), columns.get("flags")
    blanks = {role: list[Array]() for role in columns if role != "flags"}
    for lo, hi in slabs(0, rows, SLAB_SAMPLES):
        good = True if flags is None else ~flags[lo:hi]
        for role, found in blanks.items():
            found.append(lo + np.flatnonzero(np.isnan(columns[role][lo:hi]) & good))
    for role, parts in blanks.items():
        if not (count := sum(map(len, parts))):
            continue
        if role == "elevation" and not table.named.get(role):
            del columns[role]
            table.notices.give(table.path, "the elevation has blanks, and is left out")
            continue
        if count == rows and role != "signal":
            raise Refusal(
                f"{table.path}: the column for {role!r} is empty; fill it in, or do without by --column {role}="
            )
        log.warning("%s: flagged %d sample(s) whose %r is blank or null", table.path, count, role)
        blank = np.zeros(rows, bool)
        blank[np.concatenate(parts)] = True
        columns["flags"] = _either(blank, columns.get("flags"))


def _check_angles(table: Roles, columns: dict[str, Any]) -> None:
    """Judged by the first rows, whose unit the others share."""
    path, first = table.path, slice(0, SLAB_SAMPLES)
    bad = columns["flags"][first] if "flags" in columns else False
    angles = {
        role: np.where(bad, np.nan, columns[role][first])
        for role in ("theta", "phi", *_OTHER_ANGLES)
        if role in columns
    }
    angles["theta"] -= 0 if table.has_theta else np.pi / 2
    good = {role: values[np.isfinite(values)] for role, values in angles.items()}
    height, around = (np.abs(good[role]).max(initial=0) for role in ("theta", "phi"))
    told = table.settings.angle_unit
    if told == "rad" and (height > 2 * np.pi or (around > 5 * np.pi and not is_unwrapped(angles["phi"]))):
        raise Refusal(f"{path}: the angles reach {max(height, around):.4g}; set 'angle_unit' to deg")
    if told == "deg" and 0 < np.degrees(max(2 * height, around)) <= 2 * np.pi:
        table.notices.give(path, "the angles stay within a few degrees of zero; if they are radians, say so")
        return
    for role in good.keys() & _OTHER_ANGLES:
        name = str(table.name_of(role, 0))
        if role == "elevation" and not table.named.get(role) and looks_like_degrees(role, good[role]):
            del columns[role]
            table.notices.give(path, f"column {name!r} is too large for an elevation, and is left out")
        elif looks_like_degrees(role, good[role]):
            table.notices.give(path, f"column {name!r} looks like degrees; if so, give --column '{role}={name} [deg]'")
        elif (
            told == "deg"
            and not table.field(name).unit
            and 0 < np.degrees(np.abs(good[role]).max(initial=0)) <= 2 * np.pi
        ):
            table.notices.give(path, f"column {name!r} looks like radians; if so, give --column '{role}={name} [rad]'")


def _varies(field: Field) -> bool:
    first = field.values[:SLAB_SAMPLES]
    return bool(len(first) < len(field.values) or np.any(first != first[:1]))


def _mention_unused(table: Roles, detectors: list[dict[str, Any]]) -> None:
    columns, unused = detectors[0], []
    if not table.settings.ignore_flags and table.named.get("flags") != []:
        names = [
            name for role in ("flags", "good") for n in range(len(detectors)) for name in table.flag_names(role, n)
        ]
        used = {table.field(name).name for name in names}
        unused = [f.name for f in table.file.fields if _LIKE_FLAGS.search(f.name) and f.name not in used and _varies(f)]
    if unused:
        table.notices.give(
            table.path,
            f"ignored {listed(unused)}; to cut by it, give --column flags=NAME if 0 is good, or good=NAME if 1 is",
        )
    if "psi" in columns and str(table.file.keys.get("POLCCONV")).upper() == "IAU" and not table.settings.iau:
        table.notices.give(table.path, "header key 'POLCCONV' is IAU, but 'psi' is read as COSMO; pass --iau")
