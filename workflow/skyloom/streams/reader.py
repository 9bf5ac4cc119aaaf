"""Open skyloom-tod files. Only the layout is read here; samples are read when sliced."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from skyloom.core.errors import Refusal, listed, one_line, reading
from skyloom.core.files import attribute, open_hdf5
from skyloom.core.frames import same_frame
from skyloom.core.opened import OpenedFile
from skyloom.core.parallel import log
from skyloom.core.units import canonical_unit, factor_to
from skyloom.instrument.beams import BEAM_KEYS, Beam
from skyloom.instrument.noise import LAW_FIELDS, Mode, NoiseModel
from skyloom.streams.columns import Column, Computed
from skyloom.streams.copies import check_copies
from skyloom.streams.given import ANGLES
from skyloom.streams.model import COLUMNS, LAG_FIELDS, Chunk, Circles, Stream, join_streams
from skyloom.streams.stored import StoredColumn, close_files, dead_link, flush_writers, members
from skyloom.streams.stored_noise import MEASURED, read_modes, read_shares, read_table
from skyloom.streams.suspicions import angles_like_degrees, ends_in_zeros, misspelt

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_DATASETS = (*COLUMNS, "templates", *MEASURED)
_ATTRIBUTES = (*LAW_FIELDS, "sample_rate_hz", "start_s", "pol_efficiency", *LAG_FIELDS, *BEAM_KEYS)
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")  # netCDF's attributes
_MOST_SPARSE_SAMPLES = 10**8  # that are read to see whether their unwritten parts are flagged


def read_stream(paths: Paths) -> Stream:
    """Open one or more stream files as one stream, in the frame and unit of the first."""
    given = [paths] if isinstance(paths, str) or not np.iterable(paths) else list(paths)  # type: ignore[arg-type]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise Refusal(f"'paths' is {paths!r:.60}; give the path of a stream file, or a list of them")
    files = list(map(Path, given))  # type: ignore[arg-type]
    refuse_repeats(files)
    try:
        stream = join_streams([_File(path).read() for path in files])
        check_copies(stream.chunks)
        return stream
    finally:
        close_files()


def has_time_constant(path: Path) -> bool:
    """Whether it is a stream in which the first chunk of some detector has one. What is amiss is left for later."""
    with suppress(Refusal), open_hdf5(path, "tod") as file:
        firsts = (next(iter(group.values()), None) for group in file.values() if isinstance(group, h5py.Group))
        return any(np.any(chunk.attrs.get("time_constant_s", 0)) for chunk in firsts if chunk is not None)
    return False


def refuse_repeats(files: Sequence[Path]) -> None:
    seen: dict[object, int] = {}
    for place, path in enumerate(files):
        with reading(path, "a data file"):
            status = path.stat()
        # By inode, so that links count too. Some file systems give none.
        if seen.setdefault((status.st_dev, status.st_ino or path.resolve()), place) != place:
            raise Refusal(f"{path}: named twice, so its samples would count twice; name each file once")


class _File:
    def __init__(self, path: Path) -> None:
        self.path, self.unit = path, ""
        self._met: set[object] = set()  # layouts and notices, each of which is dealt with once
        self._velocities: dict[int, Column] = {}  # by place in the file, since detectors may share one

    def read(self) -> Stream:
        path = self.path
        with reading(path, "a data file"):
            if not h5py.is_hdf5(path):
                mend = "convert it with `skyloom import`" if path.stat().st_size else "it is empty, so write it again"
                raise Refusal(f"{path}: is not HDF5; {mend}")
        with open_hdf5(path, "tod") as file:
            flush_writers(file)
            self._opened = OpenedFile.at(path)
            self.unit = canonical_unit(attribute(file, "unit"), path)
            self._modes = read_modes(file)
            chunks = [self._chunk(*entry) for entry in self._chunk_groups(file)]
            if not chunks:
                raise Refusal(f"{path}: holds no group /<detector>/<chunk>/; put 'signal', 'theta' and 'phi' in one")
            for chunk in {chunk.detector: chunk for chunk in sorted(chunks, key=len)}.values():
                for name in angles_like_degrees(chunk):
                    self._notice(chunk, f"{name!r} looks like degrees, but is read as radians; convert it if so")
            for chunk in {chunk.detector: chunk for chunk in chunks}.values():
                if ends_in_zeros(chunk):
                    self._notice(
                        chunk, "ends in samples that are all zeros; if they were never written, flag or cut them"
                    )
            return Stream(chunks=chunks, frame=attribute(file, "frame"), unit=self.unit)

    def _notice(self, place: object, text: str) -> None:
        if text not in self._met:
            self._met.add(text)
            log.warning("%s: %s", place, one_line(text))

    def _chunk_groups(self, file: h5py.File) -> Iterator[tuple[str, str, h5py.Group]]:
        seen: dict[int, str] = {}
        for detector, parent in self._subgroups(file, "/"):
            for name, group in self._subgroups(parent, f"/{detector}"):
                label, info = f"/{detector}/{name}", h5py.h5g.get_objinfo(group.id)
                first = seen.setdefault(hash((info.fileno, info.objno)), label)
                if first == label:
                    yield detector, name, group
                else:
                    log.warning("%s: %s is another name for %s, which is read once", self.path, label, first)

    def _subgroups(self, parent: h5py.Group, label: str) -> list[tuple[str, h5py.Group]]:
        """In natural order, in which chunk 10 follows chunk 9."""
        nodes, place = dict(members(self.path, parent)), f"{self.path}: {label}"
        groups = {name: node for name, node in nodes.items() if isinstance(node, h5py.Group)}
        for name in groups:
            if not isinstance(name, str):
                raise Refusal(f"{place}: the name {name!r} is not UTF-8; rename that group")
        loose = (nodes.keys() - groups.keys()) & set(COLUMNS)
        if "signal" in loose and (label != "/" or not groups):
            raise Refusal(f"{place}: holds 'signal' itself; move its datasets into a group /<detector>/<chunk>/")
        ignored = loose | parent.attrs.keys() & set(_ATTRIBUTES)
        if ignored:
            self._notice(place, f"ignored {listed(sorted(ignored))}, which only a chunk's own group can give")
        self._check_statements(parent, place)
        return sorted(groups.items(), key=lambda item: natural_key(item[0]))

    def _check_statements(self, group: h5py.Group, place: str) -> None:
        """A unit, frame or convention that is stated where it is not read."""
        for key in group.attrs:
            word = str(key).lower()
            if word in ("unit", "units", "frame", "coordsys", "polcconv", "convention", "pol_convention"):
                value = str(attribute(group, key))
                if word.startswith("unit"):
                    differs = canonical_unit(value) != self.unit
                elif "conv" in word:
                    differs = value.upper() == "IAU"
                else:
                    differs = not same_frame(value, attribute(group.file, "frame", value))
                if differs:
                    self._notice(
                        place, f"attribute {key!r} is {value!r}, but is ignored; convert the data if it is right"
                    )

    def _chunk(self, detector: str, name: str, group: h5py.Group) -> Chunk:
        label = f"/{detector}/{name}"
        place = f"{self.path}: {label}"
        present, attrs = _names(group.id.links.iterate), _names(partial(h5py.h5a.iterate, group.id))
        if (present, attrs) not in self._met:
            self._met.add((present, attrs))
            for notice in (*misspelt("dataset", present, _DATASETS), *misspelt("attribute", attrs, _ATTRIBUTES)):
                self._notice(place, notice)
            if "net" not in attrs and attrs & set(LAW_FIELDS):
                self._notice(place, f"ignored {listed(sorted(attrs & set(LAW_FIELDS)))}, since 'net' is missing")
            for key in present - set(_DATASETS):
                if isinstance(inner := group.get(key), h5py.Group) and "signal" in inner:
                    self._notice(place, f"group {key!r} is ignored; chunks lie at /<detector>/<chunk>/, no deeper")
        if attrs - {*_ATTRIBUTES, "scan"}:
            self._check_statements(group, place)
        if "signal" not in present:
            raise Refusal(f"{place}: dataset 'signal' is missing; add it")
        stored = {key: self._stored(group, label, key) for key in present & {*COLUMNS, "counts"}}
        fields: dict[str, Any] = {key: self._as_stated(key, *entry) for key, entry in stored.items()}
        if "velocity_kms" in stored and (offset := stored["velocity_kms"][0].offset):
            fields["velocity_kms"] = self._velocities.setdefault(offset, fields["velocity_kms"])
        if "templates" in present:
            if not isinstance(inner := group.get("templates"), h5py.Group):
                raise Refusal(f"{place}: 'templates' is not a group; store each as the dataset templates/<name>")
            templates = {key: self._stored(inner, f"{label}/templates", key) for key in inner}
            fields["templates"] = {key: self._as_stated(f"templates/{key}", *entry) for key, entry in templates.items()}
        if beam := {key: (attribute if "file" in key else _number)(group, key) for key in attrs & set(BEAM_KEYS)}:
            fields["beam"] = Beam.from_keys(beam, place, self.path.resolve().parent)
        chunk = Chunk(
            detector=detector,
            name=name,
            file=str(self.path),
            **fields | _described(group, present, attrs, len(fields["signal"]), self._modes),
        )
        if "scan" in attrs:  # datasets that were added to a simulated file replace what its scan gives
            chunk = replace(chunk, **fields)
        for key in stored.keys() & {"signal", "theta", "phi"}:
            if stored[key][0].unwritten:
                _check_holes_are_flagged(chunk, key, stored[key][0], group[key].fillvalue)
        return chunk

    def _stored(self, group: h5py.Group, label: str, key: str) -> tuple[StoredColumn, Any]:
        try:
            handle = h5py.h5o.open(group.id, key.encode())
        except KeyError:
            raise dead_link(self.path, group, key) from None
        return StoredColumn(self._opened, handle, name=f"{label}/{key}", sparse=True), handle

    def _as_stated(self, key: str, column: StoredColumn, handle: Any) -> Column:
        """Heed what the dataset's own attributes say."""
        place = f"{self.path}: {column.name}"
        if column.unwritten and key not in ("flags", "signal", "theta", "phi"):
            self._notice(place, f"{key!r} was not written in full, and the rest reads as its fill value")
        if not h5py.h5a.get_num_attrs(handle):
            return column
        dataset = h5py.Dataset(handle)
        if packing := [name for name in _PACKING if name in dataset.attrs]:
            self._notice(place, f"ignored {listed(packing)}; store plain values, and mark bad ones in 'flags'")
        if key == "signal":
            self._check_statements(dataset, place)
        unit = attribute(dataset, "unit", None) or attribute(dataset, "units", None)
        target, words = ("km/s", "km/s") if key == "velocity_kms" else ("rad", "radians")
        converted = unit and key in (*ANGLES, "velocity_kms") and unit not in (target, words)
        factor = factor_to(target, str(unit)) if converted else 1
        if factor is None:
            self._notice(place, f"{key!r} is marked {unit!r}, but is read as {words}")
        return (
            column
            if factor in (1, None)
            else Computed(len(column), lambda lo, hi: column[lo:hi].astype(float) * factor)
        )


def _check_holes_are_flagged(chunk: Chunk, key: str, column: StoredColumn, fill: float) -> None:
    def is_flagged(start: int, stop: int) -> bool:
        values, bad = column[start:stop], chunk.bad(start, stop)
        filled = ((values == fill) | np.isnan(values)) & (True if bad is None else ~bad)
        return not np.any(filled[1:] & filled[:-1])

    if chunk.flags is None or len(chunk) > _MOST_SPARSE_SAMPLES or not all(is_flagged(*span) for span in chunk.slabs()):
        raise Refusal(f"{chunk}: {key!r} was not written in full, and would read as {fill}; write it, or flag the rest")


def _described(
    group: h5py.Group, datasets: frozenset[str], attrs: frozenset[str], length: int, modes: dict[int, Mode]
) -> dict[str, Any]:
    """The fields of a chunk other than its stored samples."""
    fields: dict[str, Any] = {}
    if "scan" in attrs:
        from skyloom.streams.track import Track  # only simulated files need the scan code

        fields |= Track.model_validate_json(attribute(group, "scan")).columns(length)
    if "circle_bins" in attrs:
        fields["circles"] = Circles(int(attribute(group, "circle_bins")), group["turns"][: length + 1])
    if "net" in attrs:
        law: dict[str, Any] = {key: _number(group, key) for key in LAW_FIELDS if key in attrs}
        if law.get("knee_hz"):
            law["alpha"] = _number(group, "alpha")
        law |= {field: read_table(group, name) for name, field in MEASURED.items() if name in datasets}
        fields["noise"] = NoiseModel(shared=read_shares(group, modes) if "shared" in attrs else (), **law)
    optional = attrs & {"start_s", "pol_efficiency", "joined_turns", *LAG_FIELDS}
    return fields | {key: _number(group, key) for key in {"sample_rate_hz"} | optional}


def natural_key(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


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
