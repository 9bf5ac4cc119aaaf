"""The columns, and their units, of any table: FITS, .npz, text, or whatever else astropy reads."""

import zipfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from astropy.io import fits
from astropy.table import Table

from skyloom.core.errors import Refusal, nearest, reading
from skyloom.core.files import read_text
from skyloom.core.text_tables import read_text_table
from skyloom.maps.reader import open_fits
from skyloom.streams.importers.fits_columns import FitsColumn, is_fits

Columns = dict[str, tuple[Any, str | None]]
_WHAT = "a table of samples"


def read_columns(path: Path, hdu: str | None, signal: str) -> Columns:
    with reading(path, _WHAT):
        if is_fits(path):
            return _read_fits(path, hdu, signal)
        if zipfile.is_zipfile(path) or path.suffix == ".npz":
            try:
                with np.load(path) as arrays:
                    return {name: (arrays[name], None) for name in arrays.files}
            except zipfile.BadZipFile as error:
                raise OSError(str(error)) from error
        if h5py.is_hdf5(path) or path.suffix.lower() in (".xml", ".vot", ".parquet", ".tbl", ".gz", ".html"):
            table = Table.read(path)
        elif (text := read_text(path, _WHAT)).startswith("# %ECSV"):
            table = Table.read(text, format="ascii.ecsv")
        else:
            return {name: (values, None) for name, values in read_text_table(path, _WHAT)[0].items()}
        return {name: _plain(table[name]) for name in table.colnames}


def _plain(column: Any) -> tuple[Any, str | None]:
    if hasattr(column, "mjd"):
        return column.mjd, "day"
    values = np.ma.filled(column.astype(float), np.nan) if column.dtype.kind in "fiub" else column
    return np.asarray(values), column.unit and str(column.unit)


def _read_fits(path: Path, hdu: str | None, signal: str) -> Columns:
    with open_fits(path, _WHAT) as hdus:
        tables = {i: h for i, h in enumerate(hdus) if isinstance(h, fits.BinTableHDU | fits.TableHDU)}
        if hdu is not None:
            chosen = [i for i, h in tables.items() if hdu.upper() in (str(i), h.name)]
        else:
            chosen = [i for i, h in tables.items() if signal.lower() in map(str.lower, h.columns.names)]
            chosen = chosen or sorted(tables, key=lambda i: -tables[i].header["NAXIS2"])
        if not chosen:
            raise Refusal(f"{path}: 'hdu' {hdu!r} is not a table; {nearest(hdu, [h.name for h in tables.values()])}")
        table = tables[chosen[0]]
        return {
            column.name: (FitsColumn(path, chosen[0], column.name, len(table.data)), column.unit)
            for column in table.columns
            if table.data[:1][column.name].size == 1 and table.data[:1][column.name].dtype.kind in "fiub"
        }
