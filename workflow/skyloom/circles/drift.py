"""Keep slow noise out of an averaged circle.

In a plain mean, a drift over the period leaves a sawtooth, and each gap a step, since the bins then
average different turns. Both corrections act on the residual, so a periodic signal passes unchanged.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from skyloom.core.arrays import Array
from skyloom.streams.phase import bins_across_gaps

_FEWEST_TURNS, _ROUNDS_WITH_GAPS = 3, 4
_SMOOTHING_TURNS = 1 / 16


def without_drift(mean: Array, values: Array, bins: Array, bad: Array | None, turn_samples: float) -> Array:
    """Correct ``mean``, the plain mean of ``values`` in each bin. Its last entry is the bin of the flagged samples.

    ``bins`` holds each sample's bin. The drift is a broken line through the residual's mean in each turn.
    """
    turns, width = int(len(values) / turn_samples + 1e-6), len(mean) - 1
    if turns < _FEWEST_TURNS:
        return mean
    samples = np.arange(len(values), dtype=float)
    edges = np.rint(np.arange(turns + 1) * turn_samples).astype(int)
    if bad is not None:
        good, missing = np.flatnonzero(~bad), np.flatnonzero(bad)
        bins = bins_across_gaps(bins, bad, width, turn_samples)
    counts = np.maximum(np.bincount(bins, minlength=len(mean)), 1)
    for _ in range(1 if bad is None else _ROUNDS_WITH_GAPS):
        residual = values - mean[bins]
        if bad is not None:
            smooth = uniform_filter1d(residual[good], max(8, round(turn_samples * _SMOOTHING_TURNS)))
            residual[missing] = np.interp(missing, good, smooth)
        levels = np.add.reduceat(residual[: edges[-1]], edges[:-1]) / np.diff(edges)
        residual -= np.interp(samples, (edges[:-1] + edges[1:] - 1) / 2, levels)
        mean = mean + np.bincount(bins, residual, len(mean)) / counts
    return mean
