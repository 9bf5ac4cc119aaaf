"""FITS tables, whose columns are read a slice of rows at a time with no file left open."""

import gzip
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, reading
from skyloom.core.opened import OpenedFile

_START = b"SIMPLE  ="
_WHAT = "a FITS table"
MOST_WHOLE_BYTES = 8 * 10**9  # of a table that cannot be read in parts
_MAPPED_BYTES = 2**20
_MOST_COLUMNS = 999  # the standard's limit
_GZIP_START = b"\x1f\x8b"
# Letters of TFORM. The numbers are integers of 1, 2, 4 and 8 bytes, two sizes of float, and an ASCII table's float.
_TEXT, _LOGICAL, _BITS, _NUMBERS = "A", "L", "X", "BIJKEDF"


def is_fits(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(len(_START))
    if start.startswith(_GZIP_START):
        with gzip.open(path) as unpacked:
            start = unpacked.read(len(_START))
    return start == _START


@contextmanager
def open_fits(path: Path, what: str) -> Iterator[fits.HDUList]:
    with reading(path, what), warnings.catch_warnings():
        # astropy only warns of a truncated file, and of much else that does no harm.
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "(?s).*(truncated|Error validating header).*")
        with path.open("rb") as file, fits.open(file, lazy_load_hdus=False) as hdus:
            yield hdus


@dataclass(frozen=True, eq=False)
class FitsTable:
    file: OpenedFile
    index: int
    hdu: Any
    primary: fits.Header
    offset: int | None  # of the first row, if the rows can be read straight from the file

    @property
    def name(self) -> str:
        return self.hdu.name or str(self.index)

    @property
    def rows(self) -> int:
        return self.hdu.header["NAXIS2"]

    def key(self, name: str) -> Any:
        """A value from the table's header, else from the primary one. None if it is absent or blank."""
        values = (header.get(name) for header in (self.hdu.header, self.primary))
        return next((value for value in values if value is not None and str(value).strip()), None)

    @cached_property
    def names(self) -> list[str]:
        """Much quicker than ``columns``, which tells when there are hundreds of files."""
        header = self.hdu.header
        return [str(header.get(f"TTYPE{n}") or f"col{n}").strip() for n in range(1, header["TFIELDS"] + 1)]

    @cached_property
    def columns(self) -> dict[str, "FitsColumn"]:
        if len({name.upper() for name in self.names}) < len(self.names):
            raise Refusal(f"{self.file.path}: HDU {self.name} names a column twice; rename one")
        with reading(self.file.path, _WHAT), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            row = self.hdu.columns.dtype.newbyteorder(">")
            if self.offset is not None and row.itemsize != self.hdu.header["NAXIS1"]:
                raise ValueError("the formats of the columns do not add up to NAXIS1")
            return {name: FitsColumn(self, number, row) for number, name in enumerate(self.names)}


def fits_tables(path: Path, what: str = _WHAT) -> list[FitsTable]:
    with reading(path, what):
        if not (is_fits(path) or path.suffix in (".bz2", ".xz", ".zip")):
            raise Refusal(f"{path}: is not a FITS file; give {what}")
        return _tables(OpenedFile.at(path))


@lru_cache(maxsize=512)  # a file is opened once to recognise it, and again to read it
def _tables(file: OpenedFile) -> list[FitsTable]:
    with file.path.open("rb") as raw:
        packed = raw.read(len(_START)) != _START
    with open_fits(file.path, _WHAT) as hdus:
        tables = []
        for index, hdu in enumerate(hdus):
            if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                if not (0 <= hdu.header["TFIELDS"] <= _MOST_COLUMNS and hdu.header["NAXIS2"] >= 0):
                    raise ValueError(f"TFIELDS or NAXIS2 of HDU {index} is out of range")
                direct = isinstance(hdu, fits.BinTableHDU) and not packed
                offset = hdu.fileinfo()["datLoc"] if direct else None
                tables.append(FitsTable(file, index, hdu, hdus[0].header, offset))
        return tables


class FitsColumn:
    """Of shape (rows,) or (rows, values in a row). Scaling is applied, and nulls read as NaN."""

    def __init__(self, table: FitsTable, number: int, row: np.dtype) -> None:
        self.table, self.number, self._row = table, number, row
        self._column = column = table.hdu.columns[number]
        self.name, self.unit = table.names[number], str(column.unit or "").strip() or None
        self._code = column.format.format
        width = column.format.repeat if isinstance(table.hdu, fits.BinTableHDU) and self._code != _TEXT else 1
        self.shape: tuple[int, ...] = (table.rows,) if width == 1 else (table.rows, width)
        self.is_numeric = self._code in _LOGICAL + _BITS + _NUMBERS and width > 0
        self.is_text = self._code == _TEXT

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, span: slice) -> Array:
        start, stop, _ = span.indices(len(self))
        if stop <= start:
            return np.zeros((0, *self.shape[1:]))
        if not (self.is_numeric or self.is_text):
            return np.full((stop - start, *self.shape[1:]), f"TFORM {self._column.format}")
        table, path = self.table, self.table.file.unchanged()
        with reading(path, _WHAT):
            if table.offset is None:
                rows = _unpacked(table)[start:stop]
            elif (stop - start) * self._row.itemsize < _MAPPED_BYTES:
                rows = np.fromfile(path, self._row, stop - start, offset=table.offset + start * self._row.itemsize)
            else:  # of wide rows, only this column's pages are read
                rows = np.memmap(path, self._row, "r", table.offset + start * self._row.itemsize, stop - start)
            stored = rows[list(rows.dtype.names or ())[self.number]]
            values = self._decoded(np.array(stored, stored.dtype.newbyteorder("=")))
            return values.reshape(stop - start, *self.shape[1:])

    def _decoded(self, stored: Array) -> Array:
        null, scale, zero = self._column.null, self._column.bscale or 1, self._column.bzero or 0
        if self.is_text:
            return np.strings.strip(stored.astype(str))
        if self._code == _BITS:
            return np.unpackbits(stored.reshape(len(stored), -1), axis=1, count=self._column.format.repeat)
        if self._code == _LOGICAL:
            return np.select([stored == ord("T"), stored == ord("F")], [1.0, 0.0], np.nan)
        if stored.dtype.kind == "S":  # an ASCII table
            text = np.strings.strip(stored.astype(str))
            blank = (text == "") | (text == str(null).strip())
            return np.where(blank, "nan", np.strings.replace(text, "D", "E")).astype(float) * scale + zero
        if scale == 1 and stored.dtype.kind == "i" and zero == -np.iinfo(stored.dtype).min:
            # FITS stores unsigned integers less half their range. Flipping the top bit adds that back exactly.
            values = stored.view(f"u{stored.itemsize}") ^ int(zero)
            # The standard's null is a stored value, usually an extreme one. astropy writes the unsigned value instead.
            if null not in (None, "", -zero, zero - 1):
                return np.where((stored == null) | (values == null), np.nan, values)
        else:
            values = stored if (scale, zero) == (1, 0) else stored.astype(float) * scale + zero
        return values if null in (None, "") or stored.dtype.kind == "f" else np.where(stored == null, np.nan, values)


@lru_cache(maxsize=4)
def _unpacked(table: FitsTable) -> Array:
    """The rows, as stored, of a table that is compressed or in ASCII."""
    if table.rows * table.hdu.header["NAXIS1"] > MOST_WHOLE_BYTES:
        raise Refusal(f"{table.file.path}: unpacks to over {MOST_WHOLE_BYTES:.0e} bytes; unpack it first")
    with open_fits(table.file.absolute, _WHAT) as hdus:
        return hdus[table.index].data.view(np.ndarray)


def forget_unpacked() -> None:
    _unpacked.cache_clear()
