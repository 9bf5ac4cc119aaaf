"""Maximum-likelihood CMB maps and spectra.

The names in ``__all__`` are the public API; the submodules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

__all__ = [
    "Chunk",
    "MapResult",
    "MapSettings",
    "NoiseEstimate",
    "NoiseModel",
    "Refusal",
    "SkyMap",
    "Spectrum",
    "Stream",
    "average",
    "estimate_noise",
    "make_map",
    "power_spectrum",
    "read_map",
    "read_stream",
    "simulate",
    "write_map",
    "write_stream",
]

if TYPE_CHECKING:
    from skyloom.api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that each command imports only what it needs.
    if name in __all__:
        return getattr(import_module("skyloom.api"), name)
    raise AttributeError(f"module 'skyloom' has no attribute {name!r}")
