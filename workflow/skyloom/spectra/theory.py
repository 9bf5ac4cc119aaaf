"""Theory spectra, as C_l in uK^2 from l = 0, in rows TT, EE, BB, TE."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.spectra.cosmologies import COSMOLOGIES
from skyloom.spectra.harmonics import up_to
from skyloom.spectra.theory_tables import read_theory


def theory_spectra(
    source: str, lmax: int, kind: str | None = None, unit: str | None = None, changes: Mapping[str, float] | None = None
) -> Array:
    """From a named cosmology with ``changes`` to it, ``none``, or a table, which is taken as zero past its end."""
    if source == "none":
        return np.zeros((4, lmax + 1))
    if source in COSMOLOGIES:
        return _run_camb({**COSMOLOGIES[source], **(changes or {})}, lmax)
    return up_to(read_theory(Path(source), kind, unit), lmax)


def _run_camb(parameters: dict[str, float], lmax: int) -> Array:
    import camb  # slow to import

    try:
        # Lensing draws on smaller scales than those asked for.
        model = camb.set_params(**parameters, lmax=max(lmax, 2000), lens_potential_accuracy=1)
        # CAMB's own limit would cut the tensors' spectra off at l = 600.
        model.max_l_tensor = max(model.max_l_tensor, lmax + 100)
        model.max_eta_k_tensor = 4 * model.max_l_tensor
        spectra = camb.get_results(model).get_total_cls(lmax, CMB_unit="muK", raw_cl=True).T
    except (camb.CAMBError, camb.CAMBValueError) as error:
        reason = " ".join(str(error).split())
    else:
        if np.isfinite(spectra).all() and spectra[:3].min() >= 0:
            return spectra
        reason = "its spectra are negative or not finite"
    raise Refusal(f"simulation.sky.cosmology: CAMB cannot compute this model ({reason}); give less extreme values")
