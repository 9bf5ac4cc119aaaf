"""Datasets of HDF5 files as columns. HDF5 reads what is missing as zeros, so that is looked for here."""

import os
from collections.abc import Iterator
from functools import cache, lru_cache
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, reading
from skyloom.core.files import read_hdf5
from skyloom.core.opened import OpenedFile

_MOST_SAMPLES = 10**12  # in one dataset: thirty years at 1 kHz
_DEEPEST_SOURCES = 8


class StoredColumn:
    """A dataset, or one row of it, that keeps no HDF5 handle open."""

    def __init__(
        self,
        file: Path | OpenedFile,
        dataset: Any,
        row: int | None = None,
        name: str | None = None,
        *,
        sparse: bool = False,
    ) -> None:
        """``dataset`` is an h5py object or its low-level id, which opens several times as fast.

        ``name`` is how ``file`` reaches it, which a link can make differ from its own. A ``sparse`` dataset, such as
        one of flags, may be left unwritten in places.
        """
        handle = dataset.id if isinstance(dataset, h5py.HLObject) else dataset
        self._file = file if isinstance(file, OpenedFile) else OpenedFile.at(file)
        path, self.name, self.row = self._file.path, name or dataset.name, row
        stored_type = handle.get_type() if isinstance(handle, h5py.h5d.DatasetID) else None
        if stored_type is None or not (shape := handle.shape) or (dtype := stored_type.dtype).kind not in "fiub":
            raise Refusal(f"{path}: {self.name!r} is not an array of numbers; store one number a sample")
        if row is not None and not (len(shape) > 1 and row < shape[0]):
            raise Refusal(f"{path}: {self.name!r} has shape {shape}, so no row for detector {row}; write it again")
        self.dtype, self.shape = dtype, shape if row is None else shape[1:]
        if len(self) > _MOST_SAMPLES:
            raise Refusal(f"{path}: {self.name!r} has {len(self)} samples, over {_MOST_SAMPLES:.0e}; check its shape")
        offset = handle.get_offset()
        whole = offset is not None and handle.get_storage_size() == prod(shape) * self.dtype.itemsize
        self.unwritten = not whole and prod(shape) > 0 and has_holes(h5py.Dataset(handle), f"{path}: {self.name!r}")
        if self.unwritten and not sparse:
            raise Refusal(f"{path}: {self.name!r} was not written in full, and would read as zeros; write it again")
        # Contiguous data are read past HDF5, whose lock would let only one thread read.
        direct = whole and h5py.h5f.get_name(handle) == os.fsencode(path) and stored_type.equal(_plain_type(dtype))
        self.offset = offset if direct else None

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, span: slice) -> Array:
        start, stop, step = span.indices(len(self))
        if step != 1:
            return self[:][span]
        stop, path = max(start, stop), self._file.unchanged()
        with reading(path, f"an HDF5 file with dataset {self.name!r}"):
            if self.offset is None:
                dataset = _open_dataset(self._file, self.name)
                return dataset[start:stop] if self.row is None else dataset[self.row, start:stop]
            values = np.empty((stop - start, *self.shape[1:]), self.dtype)
            with path.open("rb") as file:
                file.seek(self.offset + ((self.row or 0) * len(self) + start) * values[:1].nbytes)
                if file.readinto(values.reshape(-1).view(np.uint8).data) != values.nbytes:
                    raise EOFError("the file ends early")
            return values


@cache
def _plain_type(dtype: np.dtype) -> h5py.h5t.TypeID:
    """The one whose bytes are NumPy's, and not, say, 12 bits within 16."""
    return h5py.h5t.py_create(dtype, logical=True)


def has_holes(dataset: h5py.Dataset, label: str, depth: int = 0) -> bool:
    """Whether part of the dataset was never written. Refuses one that refers to a file which is not there."""
    if dataset.is_virtual:
        return _virtual_has_holes(dataset, label, depth)
    needed = dataset.size * dataset.dtype.itemsize
    for name, offset, size in dataset.external or ():
        raw, used = Path(os.fsdecode(dataset.id.get_access_plist().get_efile_prefix() or "")) / name, min(size, needed)
        if used and not (raw.is_file() and raw.stat().st_size >= offset + used):
            raise Refusal(f"{label} is kept in {name}, which is missing or cut short; put it back")
        needed -= used
    if dataset.external:
        return False
    if dataset.chunks is None:
        return bool(dataset.id.get_storage_size() < needed)
    blocks = prod(-(-length // block) for length, block in zip(dataset.shape, dataset.chunks, strict=True))
    return bool(dataset.id.get_num_chunks() < blocks)


def _virtual_has_holes(dataset: h5py.Dataset, label: str, depth: int) -> bool:
    if depth > _DEEPEST_SOURCES:
        raise Refusal(f"{label} is a virtual dataset that refers to itself; store the samples in it")
    own, covered, holes = Path(dataset.file.filename), 0, False
    for source in dataset.virtual_sources():
        if "%b" in source.file_name + source.dset_name:
            return False  # numbered sources, of which HDF5 itself takes those that exist
        name = Path(source.file_name.replace("%%", "%"))
        prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent)).split(":")
        local = Path(name.name) if name.is_absolute() else name
        places = [own.parent / name, *(Path(prefix) / local for prefix in prefixes), own.parent / local]
        found = own if source.file_name == "." else next((place for place in places if place.is_file()), None)
        missing = Refusal(
            f"{label} is taken from {name}:{source.dset_name}, which is missing or cut short; put it back"
        )
        if found is None:
            raise missing
        with read_hdf5(found) as file:
            inner = file.get(source.dset_name)
            if not isinstance(inner, h5py.Dataset):
                raise missing
            try:
                count = source.vspace.get_select_npoints()
                whole = source.src_space.get_select_type() == h5py.h5s.SEL_ALL
                fits = (
                    count <= inner.size
                    if whole
                    else np.less(source.src_space.get_select_bounds()[1], inner.shape).all()
                )
            except (RuntimeError, ValueError, TypeError):  # a selection without a limit grows with its source
                count, fits = dataset.size, True
            if not fits:
                raise missing
            holes, covered = holes or has_holes(inner, label, depth + 1), covered + count
    return holes or covered < dataset.size


@lru_cache(maxsize=16)
def _open_dataset(file: OpenedFile, name: str) -> h5py.Dataset:
    return read_hdf5(file.absolute, rdcc_nbytes=32 << 20)[name]


def flush_writers(file: h5py.File) -> None:
    """If the caller has the file open for writing, their datasets may hold samples that are not on the disk yet."""
    if file.mode != "r":
        for dataset in h5py.h5f.get_obj_ids(file.id, h5py.h5f.OBJ_DATASET):
            dataset.flush()
        file.flush()


def close_files() -> None:
    _open_dataset.cache_clear()


def members(path: Path, group: h5py.Group) -> Iterator[tuple[str, Any]]:
    """Like ``group.items()``, which gives None for a link that leads nowhere."""
    for name, node in group.items():
        if node is None:
            raise dead_link(path, group, name)
        yield name, node


def dead_link(path: Path, group: h5py.Group, name: str) -> Refusal:
    link = group.get(name, getlink=True)
    target = ":".join(filter(None, (getattr(link, "filename", ""), getattr(link, "path", "")))) or "something"
    return Refusal(
        f"{path}: {group.name.rstrip('/')}/{name} is a link to {target}, which cannot be opened; "
        "put that back, or remove the link"
    )
