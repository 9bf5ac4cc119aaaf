"""Tell from its values whether an angle said to be in radians is in degrees."""

import numpy as np

from skyloom.core.arrays import Array

_TWO_TURNS = 4 * np.pi
_TWO_TURNS_DEG = 720
_FOLDED_PLATE_RAD = 8 * np.pi  # a wrapped plate angle, doubled, on top of the sky's and the detector's own


def _drifts(values: Array) -> bool:
    return bool(abs(values[-1] - values[0]) > max(0.9 * np.ptp(values), _TWO_TURNS))


def looks_like_degrees(name: str, values: Array) -> bool:
    """For good samples, in time order, of psi, phase, azimuth or elevation."""
    largest = np.abs(values).max(initial=0)
    if name == "elevation":
        return bool(largest > np.pi)
    if name.endswith("psi") and largest <= _FOLDED_PLATE_RAD and values.size and np.ptp(values) > np.pi:
        return False
    # An angle that is left to grow, as that of a wheel, may have any size.
    return bool(_TWO_TURNS < largest <= _TWO_TURNS_DEG and not _drifts(values))


def is_continuous(phi: Array) -> bool:
    """A longitude in degrees jumps by 360, or takes long strides. NaN marks bad samples."""
    return not np.any(np.abs(np.diff(phi)) > 1.01 * np.pi)


def is_unwrapped(phi: Array) -> bool:
    """Whether a longitude beyond two turns got there by going round and round."""
    good = phi[np.isfinite(phi)]
    if not (good.size and is_continuous(phi)):
        return False
    return bool(
        np.abs(good).max() > _TWO_TURNS_DEG or (abs(good[0]) <= _TWO_TURNS and np.ptp(good) > np.pi) or _drifts(good)
    )
