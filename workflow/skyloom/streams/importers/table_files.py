"""The columns, and their units, of any table: FITS, .npz, text, or whatever else astropy reads."""

import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from astropy.table import Table

from skyloom.core.errors import Refusal, listed, nearest, reading
from skyloom.core.files import read_hdf5
from skyloom.core.fits_tables import MOST_WHOLE_BYTES, FitsTable, fits_tables, is_fits
from skyloom.core.text_tables import read_ecsv, read_text_table
from skyloom.core.units import name_and_unit
from skyloom.core.values import unmasked
from skyloom.streams.importers.common import Notices
from skyloom.streams.stored import StoredColumn, flush_writers, has_holes, members

_WHAT = "a table of samples"
_KEYS = ("COORDSYS", "EQUINOX", "RADESYS", "TIMEUNIT", "POLCCONV")
_ASTROPY_SUFFIXES = (".xml", ".vot", ".parquet", ".tbl", ".html")
_SKY_NAMES = {"icrs": ("ra", "dec"), "galactic": ("glon", "glat")}


@dataclass(frozen=True)
class Field:
    """``values`` can be sliced by row, and has a ``shape``. Blanks are NaN."""

    name: str
    values: Any
    unit: str | None = None
    is_numeric: bool = True
    fault: Refusal | None = None  # raised if the column is used


class Sought(NamedTuple):
    """Lower-case names, by which to find the right tables in a FITS file, and the header in a text."""

    signal: list[str]
    pointing: list[str]
    any: list[str]


@dataclass(frozen=True)
class TableFile:
    fields: list[Field]
    keys: Mapping[str, Any] = field(default_factory=dict)  # what the header says of frames and conventions
    others: Mapping[str, Callable[[], list[Field]]] = field(default_factory=dict)  # a FITS file's tables, by name


def read_table_file(path: Path, hdu: str | None, sought: Sought, notices: Notices) -> TableFile:
    with reading(path, _WHAT), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if is_fits(path):
            return _read_fits(path, hdu, sought, notices)
        if zipfile.is_zipfile(path) or path.suffix == ".npz":
            return TableFile(list(_read_npz(path)))
        if h5py.is_hdf5(path):
            return _read_hdf5(path, hdu, notices)
        if set(map(str.lower, path.suffixes[-2:])) & set(_ASTROPY_SUFFIXES):
            return _from_astropy(Table.read(path))
        if (table := read_ecsv(path, _WHAT)) is not None:
            return _from_astropy(table)
        text = read_text_table(path, _WHAT, sought.any)
        return TableFile(
            [
                Field(name, values, None, values.dtype.kind == "f", text.faults.get(name))
                for name, values in text.columns.items()
            ]
        )


def _read_npz(path: Path) -> Iterator[Field]:
    with zipfile.ZipFile(path) as archive:
        if not any(name.endswith(".npy") for name in archive.namelist()):
            raise Refusal(f"{path}: is an archive or a spreadsheet, not NumPy's .npz; unpack it, or save it as CSV")
        for member in archive.infolist():
            with archive.open(member) as file:
                # NumPy would make room for whatever the header claims before it reads anything.
                claimed = _claimed_bytes(file) if member.filename.endswith(".npy") else 0
            if claimed > min(member.file_size, MOST_WHOLE_BYTES):
                raise Refusal(
                    f"{path}: {member.filename} claims {claimed:.3g} bytes, "
                    f"more than it holds or than {MOST_WHOLE_BYTES:.0e}; save it as FITS or HDF5"
                )
    with np.load(path) as arrays:
        for name in arrays.files:
            if np.ndim(values := arrays[name]):
                for column in values.dtype.names or [None]:
                    yield from _fields(column or name, values[column] if column else values)


def _claimed_bytes(file: Any) -> int:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    return 0 if dtype.hasobject else prod(shape) * dtype.itemsize


def _read_hdf5(path: Path, place: str | None, notices: Notices) -> TableFile:
    """A table as astropy writes it, or a group of plain datasets. ``place`` is its path in the file."""
    with read_hdf5(path) as file:
        flush_writers(file)
        if place and place not in file:
            raise Refusal(f"{path}: 'hdu' {place!r} is not in the file; {nearest(place, file)}")
        node, tables = file[place or "/"], []
        if isinstance(node, h5py.Group):
            node.visititems(
                lambda _, item: tables.append(item) if getattr(item, "dtype", np.dtype(int)).names else None
            )
        if tables or isinstance(node, h5py.Dataset):
            table, *others = tables or [node]
            if others:
                notices.give(
                    path, f"read the table {table.name}, and ignored {listed(t.name for t in others)}; --hdu chooses"
                )
            if table.nbytes > MOST_WHOLE_BYTES or has_holes(table, f"{path}: {table.name!r}"):
                raise Refusal(
                    f"{path}: {table.name!r} was not written in full, "
                    f"or is over {MOST_WHOLE_BYTES:.0e} bytes; write it again, in parts"
                )
            return _from_astropy(Table.read(table.parent, path=table.name, format="hdf5"))
        fields = []
        for name, item in members(path, node):
            if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "fiub":
                unit = item.attrs.get("unit", item.attrs.get("units"))
                unit = unit.decode() if isinstance(unit, bytes) else unit
                fields.append(
                    Field(
                        name,
                        StoredColumn(path, item, sparse="flag" in name.lower()),
                        None if unit is None else str(unit),
                    )
                )
            elif isinstance(item, h5py.Dataset) and item.shape:
                fields.append(Field(name, item[:] if item.nbytes < MOST_WHOLE_BYTES // 8 else item[:1], None, False))
        if not fields:
            raise Refusal(
                f"{path}: is HDF5 of no known format, with no columns in {node.name}; name their group with --hdu"
            )
        return TableFile(fields)


def _from_astropy(table: Table) -> TableFile:
    keys = {str(key).upper(): value for key, value in table.meta.items() if str(key).upper() in _KEYS}
    # Columns of their own come first, so that a SkyCoord beside them does not replace them.
    names = sorted(table.colnames, key=lambda name: hasattr(table[name], "frame"))
    fields: dict[str, Field] = {}
    for name in names:
        for found in _fields(name, table[name]):
            fields.setdefault(found.name, found)
    return TableFile(list(fields.values()), keys)


def _fields(name: str, column: Any) -> Iterator[Field]:
    if hasattr(column, "frame"):  # a SkyCoord
        frame = "galactic" if column.frame.name == "galactic" else "icrs"
        sphere = column.transform_to(frame).spherical
        for label, angle in zip(_SKY_NAMES[frame], (sphere.lon, sphere.lat), strict=True):
            yield Field(label, unmasked(angle.to("rad"))[0], "rad")
    elif hasattr(column, "jd1"):  # a Time or a TimeDelta
        yield Field(name, unmasked(column.mjd if hasattr(column, "mjd") else column.jd)[0], "day")
    elif (kind := getattr(column, "dtype", np.dtype(object)).kind) in "fiub":
        yield Field(name, *unmasked(column))
    elif kind == "m":
        yield Field(name, np.asarray(column) / np.timedelta64(1, "s"), "s")
    else:
        yield Field(name, np.asarray(column), None, False)


def _read_fits(path: Path, hdu: str | None, sought: Sought, notices: Notices) -> TableFile:
    tables = fits_tables(path, _WHAT)
    if not tables:
        raise Refusal(f"{path}: is a FITS file with no table; give {_WHAT}")

    def having(names: list[str]) -> list[FitsTable]:
        return [t for t in tables if any({n.lower(), name_and_unit(n)[0].lower()} & set(names) for n in t.names)]

    def fields(table: FitsTable) -> list[Field]:
        return [Field(c.name, c, c.unit, c.is_numeric) for c in table.columns.values()]

    if hdu is not None:
        chosen = [table for table in tables if hdu.strip().upper() in (str(table.index), table.name.upper())]
        if not chosen:
            raise Refusal(f"{path}: 'hdu' {hdu!r} is not a table; {nearest(hdu, [table.name for table in tables])}")
    else:
        chosen = having(sought.signal) or [max(having(sought.pointing) or tables, key=lambda table: table.rows)]
    main, *rivals = chosen
    if rivals:
        notices.give(
            path,
            f"the signal is read from HDU {main.name}, and not from {listed(t.name for t in rivals)}; --hdu chooses",
        )
    found, header = fields(main), main
    beside = [table for table in having(sought.pointing) if table.rows == main.rows]
    if len(beside) == 1 and beside[0] is not main:
        header, own = beside[0], {name.lower() for name in main.names}
        found += [column for column in fields(header) if column.name.lower() not in own]
    others = {
        key: lambda t=table: fields(t) for table in tables[::-1] for key in (str(table.index), table.name.upper())
    }
    return TableFile(found, {key: header.key(key) for key in _KEYS}, others)
