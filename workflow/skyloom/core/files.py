"""Files that appear whole or not at all, versioned HDF5, and text as editors save it."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from skyloom.core.custody import claim
from skyloom.core.errors import Refusal, reading
from skyloom.core.parallel import Team, log
from skyloom.core.text_files import marked_encoding

FORMAT_VERSION = 1
_NEWER_VERSIONS: dict[str, int] = {"noise": 2, "tod": 2}  # for files that an earlier reader would misread
_FOREIGN_MARKS = {"toast": "toast_format_version", "litebird": "det_idx"}


@contextmanager
def atomic(path: Path, team: Team | None = None) -> Iterator[Path]:
    """Yield a scratch name that becomes ``path`` on success. With a team, all its ranks take part."""
    ranks = team or Team(threads=1)
    # A fixed name, so that a rerun overwrites what a killed job left.
    scratch = path.with_name(f".partial.{path.name}")

    def prepare() -> None:
        claim(path)
        path.parent.mkdir(parents=True, exist_ok=True)

    def publish() -> None:
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)

    try:
        ranks.on_root(prepare)
        yield scratch
        ranks.on_root(publish)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise Refusal(f"{path}: cannot be written ({reason}); free some space or choose another place") from error
    finally:
        if ranks.rank == 0 and os.access(scratch, os.F_OK):
            scratch.unlink()


def stamp(file: h5py.File, kind: str, version: int | None = None) -> None:
    file.attrs.update(format=f"skyloom-{kind}", version=version or _NEWER_VERSIONS.get(kind, FORMAT_VERSION))


@contextmanager
def create_hdf5(path: Path, kind: str) -> Iterator[h5py.File]:
    """Write a small versioned file. It is built in memory: HDF5 itself crashes on a full disk."""
    with h5py.File(f"{path}.memory", "w", driver="core", backing_store=False, track_order=True) as file:
        stamp(file, kind)
        yield file
        file.flush()
        image = file.id.get_file_image()
    with atomic(path) as scratch:
        scratch.write_bytes(image)


def read_hdf5(path: Path, **options: Any) -> h5py.File:
    """Open any HDF5 file to read, also on a disk without locks, or while this process has it open already."""
    # HDF5 shares a file among a process's handles only if they all ask for the same locking.
    for locking in (False, None, True, "best-effort"):
        try:
            file = h5py.File(path, "r", locking=locking, **options)
        except OSError as error:
            if "locking" not in str(error) or locking == "best-effort":
                raise
        else:
            break
    if file.mode != "r":
        file.flush()  # the user is writing to it, and samples are read past HDF5's buffers
    return file


@contextmanager
def open_hdf5(path: Path, kind: str) -> Iterator[h5py.File]:
    with reading(path, f"a skyloom-{kind} HDF5 file"), read_hdf5(path) as file:
        found = attribute(file, "format", None)
        if str(found) != f"skyloom-{kind}":
            mend = "set it, or convert the file with `skyloom import`" if kind == "tod" else "give such a file"
            raise Refusal(f"{path}: attribute 'format' is {found!r:.60}, not 'skyloom-{kind}'; {mend}")
        check_version(path, attribute(file, "version"), _NEWER_VERSIONS.get(kind, FORMAT_VERSION))
        yield file


def hdf5_format(path: Path) -> str | None:
    """``toast``, ``litebird``, or the attribute 'format', which may be empty. None if the file is not HDF5."""
    with reading(path, "a data file"):
        if not h5py.is_hdf5(path):
            return None
        with read_hdf5(path) as file:
            marked = (name for name, mark in _FOREIGN_MARKS.items() if mark in file.attrs)
            return next(marked, None) or str(attribute(file, "format", ""))


def check_version(path: Path, version: Any, newest: int = FORMAT_VERSION) -> None:
    if not str(version).replace(".", "", 1).isdecimal():
        raise Refusal(f"{path}: format 'version' is {version!r:.40}; give a whole number, such as {newest}")
    if float(version) > newest:
        raise Refusal(f"{path}: format 'version' is {version!s:.40}, newer than {newest}; upgrade skyloom")


def attribute(node: h5py.HLObject, name: str, default: Any = ...) -> Any:
    """An HDF5 attribute as a plain Python value, whichever way it was stored."""
    value = node.attrs.get(name, default)
    if value is ...:
        raise Refusal(f"{node.file.filename}: {node.name} has no attribute {name!r}; add it")
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    return value.strip() if isinstance(value, str) else value


def read_text(path: Path, what: str) -> str:
    """Decode by the byte-order mark, else as UTF-8, else as Windows-1252; line ends become newlines."""
    with reading(path, what):
        raw = path.read_bytes()
        if marked := marked_encoding(raw):
            text = raw.decode(marked)
        else:
            try:
                text = raw.decode("utf-8-sig")
            except UnicodeDecodeError:
                text = _decode_legacy(path, raw)
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").lstrip("\ufeff").rstrip("\x1a")


def _decode_legacy(path: Path, raw: bytes) -> str:
    if raw.decode("utf-8", "ignore").isascii():
        log.warning("%s: is not UTF-8, and is read as Windows-1252; if names come out garbled, save it as UTF-8", path)
        return raw.decode("cp1252")
    # Mostly UTF-8, as after a paste from another file: one stray byte must not garble every other name.
    log.warning("%s: mixes UTF-8 with other bytes, which are read as Windows-1252; save it as UTF-8", path)
    text = raw.decode("utf-8", "surrogateescape")
    return re.sub("[\udc80-\udcff]", lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252"), text)
