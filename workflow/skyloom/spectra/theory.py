"""Theory spectra, as C_l in uK^2 from l = 0, in rows TT, EE, BB, TE."""

from pathlib import Path

import numpy as np

from skyloom.core.arrays import Array
from skyloom.spectra.cosmologies import COSMOLOGIES
from skyloom.spectra.theory_tables import read_theory


def theory_spectra(source: str, lmax: int, kind: str | None = None, unit: str | None = None) -> Array:
    """From a named cosmology, ``none``, or a table, which is taken as zero past its end."""
    if source == "none":
        return np.zeros((4, lmax + 1))
    spectra = _run_camb(COSMOLOGIES[source], lmax) if source in COSMOLOGIES else read_theory(Path(source), kind, unit)
    return up_to(spectra, lmax)


def up_to(spectra: Array, lmax: int) -> Array:
    return np.pad(spectra, [(0, 0), (0, max(0, lmax + 1 - spectra.shape[1]))])[:, : lmax + 1]


def _run_camb(parameters: dict[str, float], lmax: int) -> Array:
    import camb  # slow to import

    # Lensing draws on smaller scales than those asked for.
    model = camb.set_params(**parameters, lmax=max(lmax, 2000), lens_potential_accuracy=1)
    return camb.get_results(model).get_total_cls(lmax, CMB_unit="muK", raw_cl=True).T
