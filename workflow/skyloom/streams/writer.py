"""Write a stream from any number of ranks, with no need of parallel HDF5.

Rank 0 lays out contiguous datasets; then every rank writes its own byte ranges.
"""

import os
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.files import atomic, stamp
from skyloom.core.parallel import Team
from skyloom.instrument.noise import LAW_FIELDS
from skyloom.streams.columns import follows_from
from skyloom.streams.model import LAG_FIELDS, Chunk, Stream
from skyloom.streams.stored_noise import ModeTable, measured_tables

_TYPES = {"flags": "u1", "period": "<i8", "counts": "<i4"}
_ANGLES = ("theta", "phi", "psi")
_OF_SCAN = (*_ANGLES, "period", "phase", "azimuth", "plate_psi")
_HEADER_BYTES_PER_DATASET = 2048


def write_stream(
    path: str | os.PathLike[str],
    stream: Stream,
    *,
    single_precision: bool = False,
    comm: Any = None,
    threads: int | None = None,
) -> None:
    """Write a skyloom-tod file, whole or not at all. Every rank of ``comm`` must call this."""
    team = Team(comm, threads)
    types = [_stored_types(chunk, single_precision) for chunk in stream.chunks]
    lenders = _velocity_lenders(stream)
    for index in lenders:
        del types[index]["velocity_kms"]
    jobs = [(index, *span) for index, chunk in enumerate(stream.chunks) for span in chunk.slabs()]
    with atomic(Path(path), team) as scratch:
        offsets = team.on_root(lambda: _lay_out(scratch, stream, types, lenders))
        with team.together(), _open_shared(scratch, team.size) as file:

            def write(job: tuple[int, int, int]) -> None:
                index, start, stop = job
                for name, values in _slab(stream.chunks[index], types[index], start, stop).items():
                    data = np.ascontiguousarray(values, types[index][name])
                    position = offsets[index][name] + start * data[:1].nbytes
                    if os.pwrite(file.fileno(), data.data, position) != data.nbytes:
                        raise OSError("short write")

            team.map(write, team.share(jobs, [stop - start for _, start, stop in jobs]), "writing")
            os.fsync(file.fileno())


def _open_shared(path: Path, writers: int) -> BinaryIO:
    """Open the file so that a write changes its own bytes only.

    An NFS client widens a write to whole pages from its own cache, which would wipe what another node has just put
    beside it. Linux never does so under O_DSYNC; and without the right to read, it does not fetch the page at all.
    """
    return os.fdopen(os.open(path, os.O_WRONLY | (os.O_DSYNC if writers > 1 else 0)), "wb", buffering=0)


def _velocity_lenders(stream: Stream) -> dict[int, int]:
    """For each chunk that shares its velocity with an earlier one, that one's index. It is stored once, and linked."""
    firsts: dict[int, int] = {}
    moving = [(index, chunk) for index, chunk in enumerate(stream.chunks) if chunk.velocity_kms is not None]
    lenders = {index: firsts.setdefault(id(chunk.velocity_kms), index) for index, chunk in moving}
    return {index: lender for index, lender in lenders.items() if lender != index}


def _scan_description(chunk: Chunk) -> str | None:
    """The settings of a simulated scan, unless the chunk holds other values than they give."""
    describe = getattr(chunk.pointing, "model_dump_json", None)
    is_unchanged = all(follows_from(getattr(chunk, name), name, chunk.pointing) for name in _OF_SCAN)
    return describe() if describe and is_unchanged else None


def _stored_types(chunk: Chunk, single_precision: bool) -> dict[str, str]:
    names = set(chunk.columns())
    if _scan_description(chunk):
        names -= set(_OF_SCAN)
    types = {name: _TYPES.get(name, "<f8") for name in sorted(names)}
    return types | {"signal": "<f4" if single_precision else "<f8"}


def _slab(chunk: Chunk, types: dict[str, str], start: int, stop: int) -> dict[str, Array]:
    bad = chunk.bad(start, stop)
    slab: dict[str, Any] = {}
    if "theta" in types:
        slab |= zip(_ANGLES, chunk.angles(start, stop, bad, "psi" in types), strict=True)
    if "period" in types:
        slab["period"] = chunk.periods(start, stop, bad)
    if "flags" in types:
        slab["flags"] = np.zeros(stop - start, bool) if bad is None else bad
    if "velocity_kms" in types:  # also where flagged, since other detectors may share it
        slab["velocity_kms"] = chunk.column("velocity_kms")[start:stop]
    return {name: slab[name] if name in slab else chunk.values(name, start, stop, bad) for name in types}


def _lay_out(path: Path, stream: Stream, types: list[dict[str, str]], lenders: dict[int, int]) -> list[dict[str, int]]:
    # Claiming room for the headers first lets a full disk fail here, cleanly, and not inside HDF5.
    path.write_bytes(
        bytes(
            _HEADER_BYTES_PER_DATASET * (16 + sum(map(len, types)))
            + sum(16 * len(c.noise.table) for c in stream.chunks if c.noise)
        )
    )
    offsets = []
    with h5py.File(path, "w", locking=False) as file:
        modes = ModeTable(chunk.noise.shared for chunk in stream.chunks if chunk.noise)
        lags = any(getattr(chunk, name) for chunk in stream.chunks for name in LAG_FIELDS)
        tables = [measured_tables(chunk.noise) for chunk in stream.chunks]
        stamp(file, "tod", None if modes or lags or any(tables) else 1)  # a reader of version 1 would ignore them
        modes.write(file)
        file.attrs.update(frame=stream.frame, unit=stream.unit)
        for chunk, columns, measured in zip(stream.chunks, types, tables, strict=True):
            name = f"{chunk.detector}/{chunk.name}"
            is_reserved = {"", "."} & {chunk.detector, chunk.name} or isinstance(file.get(chunk.detector), h5py.Dataset)
            if name.count("/") != 1 or is_reserved or name in file:
                raise Refusal(f"{chunk}: the chunk's name is repeated, empty, reserved or holds '/'; rename it")
            group = file.create_group(name)
            group.update(measured)
            group.attrs.update(_attributes(chunk) | modes.attributes(chunk.noise.shared if chunk.noise else ()))
            group.attrs.update(chunk.beam.as_keys(path.parent) if chunk.beam else {})
            if chunk.circles:
                group["turns"] = chunk.circles.turns
            offsets.append({key: reserve(group, key, len(chunk), dtype) for key, dtype in columns.items()})
        for borrower, lender in ((stream.chunks[index] for index in pair) for pair in lenders.items()):
            file[f"{borrower.detector}/{borrower.name}/velocity_kms"] = file[
                f"{lender.detector}/{lender.name}/velocity_kms"
            ]
    return offsets


def _attributes(chunk: Chunk) -> dict[str, Any]:
    attrs = {name: getattr(chunk, name) for name in ("sample_rate_hz", "start_s", "pol_efficiency")}
    attrs |= {"scan": _scan_description(chunk), "circle_bins": chunk.circles and chunk.circles.bins}
    if chunk.joined_turns != 1:
        attrs["joined_turns"] = chunk.joined_turns
    attrs |= {name: getattr(chunk, name) or None for name in LAG_FIELDS}
    if chunk.noise:
        attrs |= {name: getattr(chunk.noise, name) for name in LAW_FIELDS}
    return {name: value for name, value in attrs.items() if value is not None}


def reserve(group: h5py.Group, name: str, length: int, dtype: str) -> int:
    """Make an unwritten, contiguous dataset, and return its offset in the file in bytes."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    shape = (length, 3) if name == "velocity_kms" else (length,)
    return group.create_dataset(name, shape, dtype, dcpl=properties, fill_time="never").id.get_offset()
