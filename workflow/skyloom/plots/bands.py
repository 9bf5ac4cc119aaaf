"""Tables of band powers, scaled to D_l as figures and pages show them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.files import open_hdf5
from skyloom.core.tables import read_table

_SPECTRA = ("TT", "EE", "BB", "TE", "TB", "EB")


@dataclass(frozen=True)
class Bands:
    """Powers are given in ``unit``, whatever the table's own."""

    path: Path
    table: Any
    unit: Any

    @classmethod
    def read(cls, path: Path, unit: Any = None) -> "Bands":
        table = read_table(path)
        if not {"ell", "ell_min", "ell_max", "TT"} <= set(table.colnames):
            raise Refusal(f"{path}: lacks column 'ell_min' or 'TT'; give a table of spectra that skyloom wrote")
        return cls(path, table, unit or table["TT"].unit)

    @property
    def names(self) -> list[str]:
        return [name for name in _SPECTRA if name in self.table.colnames]

    @property
    def ell(self) -> Array:
        return np.array(self.table["ell"])

    @property
    def widths(self) -> Array:
        return np.array(self.table["ell_max"] - self.table["ell_min"] + 1)

    @property
    def is_unbinned(self) -> bool:
        """Whether it has a row for each multipole from 0, as a theory has."""
        return bool(np.array_equal(self.table["ell_max"], np.arange(len(self.table))))

    @property
    def scale(self) -> Array:
        """One over the band's mean of 2 pi / (l (l + 1)), so that a flat D_l is drawn at its own level."""
        return np.array(self.table["ell_min"]) * (np.array(self.table["ell_max"]) + 1) / (2 * np.pi)

    def c_ell(self, column: str) -> Array:
        own = self.table[column].unit
        return np.array(self.table[column]) * (1 if own in (None, self.unit) else own.to(self.unit))

    def d_ell(self, column: str) -> Array | None:
        return self.scale * self.c_ell(column) if column in self.table.colnames else None

    def expected(self, theory: "Bands") -> dict[str, Array]:
        """The D_l that each band would have under this theory: through the windows, if their file is at hand."""
        path, count = self.path.with_suffix(".windows.h5"), int(self.table["ell_max"].max()) + 1
        if path.exists():
            with open_hdf5(path, "windows") as file:
                windows, names = file["windows"][()], list(file.attrs["spectra"])
            if windows.shape[1] != len(self.table):
                raise Refusal(f"{path}: has other bands than {self.path}; make the spectrum again")
            # From spectrum y at multipole l, to band b of spectrum x.
            bands = np.einsum("xbyl,yl->xb", windows, theory.padded(names, windows.shape[-1]))
        else:
            names, spectra = self.names, theory.padded(self.names, count)
            bands = np.transpose([spectra[:, row["ell_min"] : row["ell_max"] + 1].mean(axis=1) for row in self.table])
        return dict(zip(names, self.scale * bands, strict=True))

    def padded(self, names: list[str], count: int) -> Array:
        """C_l of an unbinned table for l below ``count``, and zero where it gives none."""
        spectra = np.zeros((len(names), count))
        for row, name in zip(spectra, names, strict=True):
            if name in self.names:
                row[: len(self.table)] = self.c_ell(name)[:count]
        return spectra
