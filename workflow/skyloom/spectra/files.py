"""Spectra on disk: an ECSV table, and the band-power windows beside it."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.custody import is_free
from skyloom.core.files import create_hdf5
from skyloom.core.tables import squared, write_table
from skyloom.spectra.estimator import Spectrum
from skyloom.spectra.theory_tables import THEORY_ROWS


def write_spectrum(path: Path, spectrum: Spectrum, pure_numbers: Mapping[str, Array] | None = None) -> None:
    windows_path = path.with_suffix(".windows.h5")
    if spectrum.windows is None and windows_path.exists() and is_free(windows_path):
        windows_path.unlink()  # they are those of the table that is being replaced
    if spectrum.windows is not None:
        with create_hdf5(windows_path, "windows") as file:
            file.attrs["spectra"] = list(spectrum.power)[: len(spectrum.windows)]
            file.create_dataset("windows", data=spectrum.windows, compression="gzip")
    bands = {"ell": spectrum.ell, "ell_min": spectrum.ell_min, "ell_max": spectrum.ell_max}
    columns = bands | spectrum.power | dict(pure_numbers or {})
    write_table(path, "spectrum", columns, dict.fromkeys(spectrum.power, squared(spectrum.unit)))


def write_theory(path: Path, spectra: Array) -> None:
    ell = np.arange(spectra.shape[1])
    write_spectrum(
        path,
        Spectrum(ell_min=ell, ell_max=ell, power=dict(zip(THEORY_ROWS, spectra, strict=True)), unit="uK"),
    )
