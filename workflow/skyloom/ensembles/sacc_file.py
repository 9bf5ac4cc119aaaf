"""Band powers, windows and covariance in the SACC format, which likelihood codes read."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.files import atomic
from skyloom.spectra.estimator import Estimator

_TRACERS = {"T": ("skyloom_s0", "cmb_temperature", 0), "P": ("skyloom_s2", "cmb_polarization", 2)}


def require_sacc(path: Path) -> None:
    if find_spec("sacc") is None:
        raise Refusal(f"{path}: 'sacc' needs the package of that name; install skyloom with its extra, skyloom[sacc]")


def write_sacc(path: Path, estimator: Estimator, bands: Array, covariance: Array, unit: str | None) -> None:
    """SACC has one window for a band, so what a spectrum gains from the others is left out."""
    import sacc  # an extra

    data, ell = sacc.Sacc(), np.arange(estimator.reach + 1)
    for name, quantity, spin in list(_TRACERS.values())[: 1 if len(bands) == 1 else 2]:
        # The windows include the beam, so the tracer has none.
        data.add_tracer("Map", name, quantity=quantity, spin=spin, ell=ell, beam=np.ones(len(ell)), map_unit=unit)
    centres = (estimator.ell_min + estimator.ell_max) / 2
    for i, spectrum in enumerate(estimator.names):
        tracers = (_TRACERS["T" if field == "T" else "P"][0] for field in spectrum)
        window = sacc.BandpowerWindow(ell, estimator.windows[i, :, i].T)
        data.add_ell_cl("cl_" + spectrum.lower().replace("t", "0"), *tracers, centres, bands[i], window=window)
    data.add_covariance(covariance.reshape(bands.size, bands.size))
    with atomic(path) as scratch:
        data.save_fits(str(scratch), overwrite=True)
