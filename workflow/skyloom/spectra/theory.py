"""Theory spectra, as C_l in uK^2 from l = 0, in rows TT, EE, BB, TE."""

import hashlib
import os
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.caches import user_cache
from skyloom.core.errors import Refusal
from skyloom.spectra.cosmologies import COSMOLOGIES
from skyloom.spectra.harmonics import up_to
from skyloom.spectra.theory_tables import read_theory

_LEAST_LMAX = 500  # up to here CAMB does the same work, so one run serves all coarse skies


def theory_spectra(
    source: str, lmax: int, kind: str | None = None, unit: str | None = None, changes: Mapping[str, float] | None = None
) -> Array:
    """From a named cosmology with ``changes`` to it, ``none``, or a table, which is taken as zero past its end."""
    if source == "none":
        return np.zeros((4, lmax + 1))
    if source in COSMOLOGIES:
        return up_to(_cached_camb({**COSMOLOGIES[source], **(changes or {})}, max(lmax, _LEAST_LMAX)), lmax)
    return up_to(read_theory(Path(source), kind, unit), lmax)


def _cached_camb(parameters: dict[str, float], lmax: int) -> Array:
    """Whatever goes wrong with the cache costs only a run of CAMB."""
    if (path := _cache_path(parameters, lmax)) is None:
        return _run_camb(parameters, lmax)
    with suppress(OSError, ValueError, EOFError):
        return np.load(path)
    spectra = _run_camb(parameters, lmax)
    with suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        scratch = path.with_suffix(f".{os.uname().nodename}.{os.getpid()}.npy")
        np.save(scratch, spectra)
        scratch.replace(path)
    return spectra


def _cache_path(parameters: dict[str, float], lmax: int) -> Path | None:
    """People patch CAMB and keep its version, so its files count instead. So does this file, which sets it up."""
    folder, camb = user_cache(), find_spec("camb")
    if not (folder and camb and camb.origin):
        return None
    files = [Path(__file__), *sorted(Path(camb.origin).parent.glob("*.*"))]
    code = [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    key = hashlib.sha256(repr((sorted(parameters.items()), lmax, code)).encode()).hexdigest()
    return folder / "skyloom" / f"camb-{key[:32]}.npy"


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
