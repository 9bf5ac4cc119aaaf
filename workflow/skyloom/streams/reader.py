"""Open skyloom-tod files. Only the layout is read here; samples are read when sliced."""

import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, reading
from skyloom.core.files import attribute, open_hdf5
from skyloom.core.parallel import log
from skyloom.instrument.noise import LAW_FIELDS, NoiseModel
from skyloom.streams.model import COLUMNS, Chunk, Circles, Stream, join_streams
from skyloom.streams.suspicions import misspelt, psi_looks_like_degrees

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_Layout = tuple[frozenset[str], frozenset[str]]  # the names of a chunk's datasets, and of its attributes
_DATASETS = (*COLUMNS, "templates")
_ATTRIBUTES = (*LAW_FIELDS, "sample_rate_hz", "start_s", "pol_efficiency")


class StoredColumn:
    """A dataset, or one row of it, that keeps no HDF5 handle open."""

    def __init__(self, path: Path, dataset: Any, row: int | None = None, name: str | None = None) -> None:
        """``dataset`` is an h5py object or its low-level id, which opens several times as fast.

        ``name`` is how ``path`` reaches it, which a link can make differ from its own.
        """
        handle = dataset.id if isinstance(dataset, h5py.HLObject) else dataset
        self.path, self.name, self.row = path, name or dataset.name, row
        if not isinstance(handle, h5py.h5d.DatasetID) or not (shape := handle.shape) or handle.dtype.kind not in "fiub":
            raise Refusal(f"{path}: {self.name!r} is not an array of numbers; store one number a sample")
        self.dtype, self.shape = handle.dtype, shape if row is None else shape[1:]
        # Contiguous data are read past HDF5, whose lock would let only one thread read.
        self.offset = handle.get_offset() if h5py.h5f.get_name(handle) == os.fsencode(path) else None

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, span: slice) -> Array:
        start, stop, _ = span.indices(len(self))
        with reading(self.path, f"an HDF5 file with dataset {self.name!r}"):
            if self.offset is None:
                status = self.path.stat()
                dataset = _open_dataset(self.path, self.name, status.st_ino, status.st_mtime_ns)
                return dataset[start:stop] if self.row is None else dataset[self.row, start:stop]
            values = np.empty((stop - start, *self.shape[1:]), self.dtype)
            with self.path.open("rb") as file:
                file.seek(self.offset + ((self.row or 0) * len(self) + start) * values[:1].nbytes)
                if file.readinto(values.reshape(-1).view(np.uint8).data) != values.nbytes:
                    raise EOFError("the file ends early")
            return values


@lru_cache(maxsize=16)
def _open_dataset(path: Path, name: str, *_identity: int) -> h5py.Dataset:
    return h5py.File(path, "r", locking=False, rdcc_nbytes=32 << 20)[name]


def read_stream(paths: Paths) -> Stream:
    """Open one or more stream files as one stream, in the frame and unit of the first."""
    files = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths]
    refuse_repeats(files)
    try:
        return join_streams([_read_file(path) for path in files])
    finally:
        _open_dataset.cache_clear()


def refuse_repeats(files: Sequence[Path]) -> None:
    seen = set()
    for path in files:
        if path.resolve() in seen:
            raise Refusal(f"{path}: named twice, so its samples would count twice; name each file once")
        seen.add(path.resolve())


def _read_file(path: Path) -> Stream:
    with reading(path, "a data file"):
        is_hdf5 = h5py.is_hdf5(path)
    if not is_hdf5:
        raise Refusal(f"{path}: is not HDF5; convert it with `skyloom import`, or if it is truncated, copy it again")
    with open_hdf5(path, "tod") as file:
        layouts: set[_Layout] = set()
        chunks = [
            _read_chunk(path, detector, name, group, layouts)
            for detector, parent in _subgroups(file)
            for name, group in _subgroups(parent)
        ]
        if not chunks:
            raise Refusal(f"{path}: holds no group /<detector>/<chunk>/; put 'signal', 'theta' and 'phi' in one")
        for chunk in {chunk.detector: chunk for chunk in sorted(chunks, key=len)}.values():
            if psi_looks_like_degrees(chunk):
                log.warning("%s: 'psi' looks like degrees, but is read as radians; convert it if so", chunk)
                break
        return Stream(chunks=chunks, frame=attribute(file, "frame"), unit=attribute(file, "unit"))


def _subgroups(parent: h5py.Group) -> list[tuple[str, h5py.Group]]:
    """In natural order, in which chunk 10 follows chunk 9."""
    groups = [(name, node) for name, node in parent.items() if isinstance(node, h5py.Group)]
    return sorted(groups, key=lambda item: natural_key(item[0]))


def natural_key(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _read_chunk(path: Path, detector: str, name: str, group: h5py.Group, layouts: set[_Layout]) -> Chunk:
    """``layouts`` holds those met so far, whose notices have been given."""
    present, attrs = _names(group.id.links.iterate), _names(partial(h5py.h5a.iterate, group.id))
    if (present, attrs) not in layouts:
        layouts.add((present, attrs))
        for notice in (*misspelt("dataset", present, _DATASETS), *misspelt("attribute", attrs, _ATTRIBUTES)):
            log.warning("%s: %s: %s", path, group.name, notice)
    if "signal" not in present:
        raise Refusal(f"{path}: {group.name}: dataset 'signal' is missing; add it")
    fields: dict[str, Any] = {
        key: StoredColumn(path, h5py.h5o.open(group.id, key.encode()), name=f"/{detector}/{name}/{key}")
        for key in present & {*COLUMNS, "counts"}
    }
    if "templates" in present:
        fields["templates"] = {
            key: StoredColumn(path, node, name=f"/{detector}/{name}/templates/{key}")
            for key, node in group["templates"].items()
        }
    if "scan" in attrs:
        from skyloom.streams.track import Track  # only simulated files need the scan code

        fields |= Track.model_validate_json(attribute(group, "scan")).columns(len(fields["signal"]))
    if "circle_bins" in attrs:
        fields["circles"] = Circles(int(attribute(group, "circle_bins")), group["turns"][:])
    if "net" in attrs:
        law = {key: _number(group, key) for key in LAW_FIELDS if key in attrs}
        if law.get("knee_hz"):
            law["alpha"] = _number(group, "alpha")
        fields["noise"] = NoiseModel(table=(), **law)
    fields |= {
        key: _number(group, key) for key in {"sample_rate_hz"} | attrs & {"start_s", "pol_efficiency", "joined_turns"}
    }
    return Chunk(detector=detector, name=name, file=str(path), **fields)


def _names(iterate: Callable[[Callable[[bytes], None]], object]) -> frozenset[str]:
    found: set[bytes] = set()
    iterate(found.add)
    return frozenset(name.decode(errors="replace") for name in found)


def _number(group: h5py.Group, name: str) -> float:
    # h5py's own way takes five times as long, which tells in a file of many chunks.
    with suppress(KeyError, OSError, TypeError):
        stored, number = h5py.h5a.open(group.id, name.encode()), np.empty(())
        if stored.get_space().get_simple_extent_npoints() == 1:
            stored.read(number, h5py.h5t.NATIVE_DOUBLE)
            return float(number)
    value = attribute(group, name)
    try:
        return float(value)
    except (TypeError, ValueError):
        raise Refusal(f"{group.file.filename}: {group.name}: {name!r} is {value!r}; give one number") from None
