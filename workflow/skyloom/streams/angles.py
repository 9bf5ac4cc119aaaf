"""Tell from its values whether an angle said to be in radians is in degrees."""

import numpy as np

from skyloom.core.arrays import Array

TWO_TURNS = 4 * np.pi
TWO_TURNS_DEG = 720
_FOLDED_PLATE_RAD = 8 * np.pi  # a wrapped plate angle, doubled, on top of the sky's and the detector's own


def _drifts(values: Array) -> bool:
    return bool(abs(values[-1] - values[0]) > max(0.9 * np.ptp(values), TWO_TURNS))


def looks_like_degrees(name: str, values: Array) -> bool:
    """For good samples, in time order, of psi, phase, azimuth or elevation."""
    largest = np.abs(values).max(initial=0)
    if name == "elevation":
        return bool(largest > np.pi)
    if name == "psi" and largest <= _FOLDED_PLATE_RAD and values.size and np.ptp(values) > np.pi:
        return False
    # An angle that is left to grow, as that of a wheel, may have any size.
    return bool(TWO_TURNS < largest <= TWO_TURNS_DEG and not _drifts(values))


def is_unwrapped(phi: Array) -> bool:
    """Whether a longitude beyond two turns got there by going round and round. NaN marks bad samples."""
    good = phi[np.isfinite(phi)]
    steps = np.abs(np.diff(phi))
    if not good.size or np.any(steps > 1.01 * np.pi):  # one in degrees jumps by 360, or takes long strides
        return False
    return bool(np.abs(good).max() > TWO_TURNS_DEG or abs(good[0]) <= TWO_TURNS or _drifts(good))
