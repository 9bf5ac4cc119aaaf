"""Tell whether files have changed, whatever their dates, without reading terabytes."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py

from skyloom.core.files import read_hdf5

_READ_WHOLE_BYTES = 1 << 28  # of all the files of one fingerprint together
_SAMPLES, _SAMPLE_BYTES = 16, 4096


def fingerprint(paths: Iterable[str | Path], *, portable: bool = False) -> str:
    """One digest of the files, and of those that they link to.

    The smallest are read whole. The rest are known by their size and the time of their inode's last change, which
    no tool can set back. A ``portable`` digest must survive a copy, so it reads samples of them instead.
    """
    files = [file for path in paths for file in with_linked(Path(path))]
    states = {file: _state_of(file) for file in files if file.is_file()}
    digests, left_bytes = {}, _READ_WHOLE_BYTES
    for file, state in sorted(states.items(), key=lambda item: item[1][0]):
        left_bytes -= state[0]
        digests[file] = _whole(file.absolute(), state) if left_bytes >= 0 else _sampled(file) if portable else state
    return hashlib.sha256(repr([digests.get(file) for file in files]).encode()).hexdigest()[:32]


def _state_of(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


@lru_cache(maxsize=1 << 16)
def _whole(path: Path, _state: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _sampled(path: Path) -> str:
    size = path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for number in range(_SAMPLES + 1):
            file.seek(max(0, size - _SAMPLE_BYTES) * number // _SAMPLES)
            digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()


def with_linked(path: Path) -> list[Path]:
    """The file, and all that it reaches by HDF5's external links, virtual datasets and external storage."""
    found, seen = [path], {os.path.realpath(path)}
    for file in found:  # which grows
        # Whoever reads a damaged file says what is wrong with it.
        with suppress(OSError, RuntimeError, KeyError, ValueError):
            for name in _referred_names(file.absolute(), _state_of(file)) if file.is_file() else ():
                for place in _places(name, file):
                    if os.path.realpath(place) not in seen:
                        seen.add(os.path.realpath(place))
                        found.append(place)
    return found


@lru_cache(maxsize=1 << 16)
def _referred_names(path: Path, _state: tuple[int, ...]) -> list[str]:
    if not h5py.is_hdf5(path):
        return []
    names: list[Any] = []
    with read_hdf5(path) as file:
        links: list[tuple[bytes, int]] = []
        file.id.links.visit(lambda name, link: links.append((name, link.type)), info=True)
        for name, kind in links:
            if kind == h5py.h5l.TYPE_EXTERNAL:
                names.append(file.id.links.get_val(name)[0])
            elif kind == h5py.h5l.TYPE_HARD and isinstance(node := h5py.h5o.open(file.id, name), h5py.h5d.DatasetID):
                layout = node.get_create_plist()
                names += [layout.get_external(index)[0] for index in range(layout.get_external_count())]
                if layout.get_layout() == h5py.h5d.VIRTUAL:
                    names += [layout.get_virtual_filename(index) for index in range(layout.get_virtual_count())]
    return sorted(set(map(os.fsdecode, names)))


def _places(name: str, parent: Path) -> Iterator[Path]:
    """The files that HDF5 could take ``name`` for. Watching one too many does no harm."""
    prefixes = [os.environ.get(f"HDF5_{kind}_PREFIX", "") for kind in ("EXT", "VDS", "EXTFILE")]
    folders = [folder.replace("${ORIGIN}", str(parent.parent)) for prefix in prefixes for folder in prefix.split(":")]
    moved = Path(name).is_absolute() and not Path(name).exists()
    for folder in (parent.parent, parent.resolve().parent, Path(), *map(Path, filter(None, folders))):
        place = Path(folder, Path(name).name if moved else name)
        if "%b" in place.name:  # a virtual dataset's numbered series of files
            yield from sorted(place.parent.glob(place.name.replace("%b", "*")))
        elif place.is_file():
            yield place
