"""The dipole that the observer's motion makes of the CMB."""

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.frames import Angles, rotate, to_vectors

CMB_UK, _LIGHT_KMS = 2.7255e6, 299792.458
UK_PER_KMS = CMB_UK / _LIGHT_KMS
_SOLAR_UK, _SOLAR_LON_DEG, _SOLAR_LAT_DEG = 3362.08, 264.021, 48.253  # Planck 2018, Galactic


def solar_velocity_kms(frame: str) -> Array:
    """The Sun's, relative to the CMB, as x, y and z in ``frame``."""
    apex = Angles(np.radians([90 - _SOLAR_LAT_DEG]), np.radians([_SOLAR_LON_DEG]))
    return _SOLAR_UK / UK_PER_KMS * to_vectors(rotate(apex, "galactic", frame))[0][:, 0]


def dipole_uk(sight: Array, velocity_kms: Array) -> Array:
    """T_0 [sqrt(1 - beta^2) / (1 - n . beta) - 1], for the line of sight n and a velocity relative to the CMB.

    Both have shape (3, samples).
    """
    beta = velocity_kms / _LIGHT_KMS
    return CMB_UK * (np.sqrt(1 - np.sum(beta**2, axis=0)) / (1 - np.sum(sight * beta, axis=0)) - 1)
