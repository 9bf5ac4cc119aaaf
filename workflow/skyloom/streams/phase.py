"""Spin phase: its bins, and the length of a turn."""

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.compiled import exact_kernel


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


def latest_good(bad: Array) -> Array:
    """For each flagged sample, the good one before it; or the first good one, where there is none before."""
    good = np.flatnonzero(~bad)
    return good[np.maximum(np.searchsorted(good, np.flatnonzero(bad)) - 1, 0)]


def bins_across_gaps(bins: Array, bad: Array, width: int, turn_samples: float) -> Array:
    """Give flagged samples the bins, of ``width`` in a turn, that the spin would have carried them to."""
    good = np.flatnonzero(~bad)[:1000]
    steps = np.diff(bins[good])[np.diff(good) == np.diff(good).min(initial=len(bad))]
    direction = 1 if np.sum((steps + width // 2) % width - width // 2) >= 0 else -1
    before, filled = latest_good(bad), bins.copy()
    filled[bad] = np.rint(bins[before] + (np.flatnonzero(bad) - before) * direction * width / turn_samples) % width
    return filled
