"""Spin phase: its bins, and the length of a turn."""

import numpy as np

from skyloom.arrays import Array
from skyloom.compiled import exact_kernel


@exact_kernel
def phase_bins(phase_rad: Array, bins: int) -> Array:
    """The nearest of ``bins`` equal steps, the first at phase zero."""
    found = np.empty(phase_rad.size, np.int32)
    for i in range(phase_rad.size):
        turns = phase_rad[i] * (0.5 / np.pi) + 0.5 / bins
        found[i] = min((turns - np.floor(turns)) * bins, bins - 1.0)
    return found


def samples_per_turn(phase_rad: Array, bad: Array | None = None) -> float | None:
    """From the typical step between good neighbours; None if the phase does not advance."""
    steps_rad = np.abs((np.diff(phase_rad) + np.pi) % (2 * np.pi) - np.pi)
    if bad is not None:
        steps_rad = steps_rad[~(bad[1:] | bad[:-1])]
    if not steps_rad.size or not (typical_rad := np.median(steps_rad)) > 0:
        return None
    regular = np.abs(steps_rad - typical_rad) <= 0.5 * typical_rad
    return float(2 * np.pi / (steps_rad[regular].mean() if regular.any() else typical_rad))
