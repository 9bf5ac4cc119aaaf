"""Recognise a file's format by its content, and hand it to its importer."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from skyloom.core.errors import Refusal, listed, nearest, reading
from skyloom.core.files import hdf5_format
from skyloom.core.frames import Angles
from skyloom.core.parallel import log
from skyloom.core.units import canonical_unit
from skyloom.streams.columns import Column, Computed
from skyloom.streams.copies import check_copies
from skyloom.streams.importers import litebird, planck, table, toast
from skyloom.streams.importers.common import masked_flags
from skyloom.streams.importers.settings import Input
from skyloom.streams.model import Chunk, Stream, join_streams
from skyloom.streams.reader import read_stream, refuse_repeats

# The settings that only some formats use.
_USED_BY = {
    "columns": {"table", "toast", "litebird"},
    "sample_rate_hz": {"table", "planck-lfi", "planck-hfi"},
    "ideal_plate": {"litebird"},
    **{key: {"table"} for key in ("templates", "hdu", "angle_unit", "time_unit", "simultaneous")},
}


def _read_own(paths: Sequence[Path], settings: Input) -> list[Stream]:
    stream = read_stream(paths)
    if settings.frame not in (None, stream.frame) or canonical_unit(settings.unit or stream.unit) != stream.unit:
        log.warning(
            "%s: is %s and in %s by its own attributes, so 'frame' and 'unit' are not used",
            stream,
            stream.frame,
            stream.unit,
        )

    def flags(chunk: Chunk) -> Column | None:
        if settings.ignore_flags or (stored := chunk.flags) is None:
            return None
        return Computed(len(chunk), lambda start, stop: masked_flags(stored[start:stop], settings.flag_mask))

    return [stream.with_chunks(lambda chunk: replace(chunk, flags=flags(chunk)))]


IMPORTERS: dict[str, Callable[[Sequence[Path], Input], list[Stream]]] = {
    "skyloom": _read_own,
    "toast": toast.read,
    "litebird": litebird.read,
    "planck-lfi": planck.read,
    "planck-hfi": planck.read,
    "table": table.read,
}


def recognise(path: Path) -> str:
    found = hdf5_format(path)
    if found is None:
        with reading(path, "a data file"):
            return planck.instrument(path) or "table"
    return found if found in IMPORTERS else "skyloom" if found else "table"


def import_stream(paths: Sequence[Path], settings: Input) -> Stream:
    refuse_repeats(paths)
    formats = {path: settings.format or recognise(path) for path in paths}
    streams = []
    given = settings.model_dump(exclude_defaults=True)
    if unused := [key for key, users in _USED_BY.items() if key in given and users.isdisjoint(formats.values())]:
        log.warning("%s: ignored %s, which this format does not use", paths[0], listed(unused))
    for name in dict.fromkeys(formats.values()):
        streams += IMPORTERS[name]([path for path in paths if formats[path] == name], settings)
    stream = join_streams(streams)
    if not stream.chunks:
        raise Refusal(f"{paths[0]}: every detector is flagged; give files with good data")
    if set(formats.values()) != {"skyloom"}:  # read_stream has looked already
        check_copies(stream.chunks)
    for key in ("psi_offsets_deg", "time_constants_s"):
        for name in set(getattr(settings, key)) - set(stream.detectors):
            raise Refusal(f"{stream}: {key!r} names no detector with {name!r}; {nearest(name, stream.detectors)}")
    return stream.with_chunks(lambda chunk: _adjusted(chunk, settings))


def _adjusted(chunk: Chunk, settings: Input) -> Chunk:
    if chunk.detector in settings.time_constants_s:
        chunk = replace(chunk, time_constant_s=settings.time_constants_s[chunk.detector])
    offset_rad = np.radians(settings.psi_offsets_deg.get(chunk.detector, 0))

    def pointing(start: int, stop: int, polarised: bool) -> Angles:
        theta, phi, psi = chunk.angles(start, stop, chunk.bad(start, stop), polarised)
        return Angles(theta, phi, None if psi is None else (psi + offset_rad) * (-1 if settings.iau else 1))

    if not (settings.iau or offset_rad):
        return chunk
    if settings.iau and (plate := chunk.plate_psi) is not None:
        return replace(chunk, pointing=pointing, plate_psi=Computed(len(chunk), lambda lo, hi: -plate[lo:hi]))
    return replace(chunk, pointing=pointing)
