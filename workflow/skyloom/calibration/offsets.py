"""Give a chunk one offset again, where that does no harm.

The fit gives each run its own, since a large offset may have passed through the gain. But taking them all out would
take slow noise with them, and put their errors in as steps.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from skyloom.calibration.response import Response
from skyloom.core.arrays import Array, robust_rms

_OUTLIER_SIGMAS = 5.0
_HARMLESS = 0.5  # the steps that one offset leaves, over those of the runs' own


def with_offsets_tied(response: Response, chi_square: float) -> Response:
    """``chi_square``, for each degree of freedom, scales the gains' variances."""
    periods, offsets = response.periods, response.offsets.copy()
    gains, weights = (values[periods.gain_of_run] for values in (response.gains, response.weights))
    for first, last in pairwise(periods.first_run):
        if len(runs := first + np.flatnonzero(weights[first:last])) > 1:
            common, steps = _common_offset(offsets[runs], gains[runs])
            # What is left has passed through the gains, and so their errors turn it into steps.
            left = np.mean((offsets[runs] - common) / gains[runs])
            if abs(left) * np.sqrt(2 * chi_square * np.median(1 / weights[runs])) <= _HARMLESS * steps:
                offsets[first:last] = common
    return replace(response, offsets=offsets)


def _common_offset(offsets: Array, gains: Array) -> tuple[float, float]:
    """The c for which (offsets - c) / gains changes least from run to run, and the typical change that remains."""
    mean = offsets.mean()
    changes, slopes = np.diff((offsets - mean) / gains), np.diff(1 / gains)
    kept = np.ones(len(changes), bool)
    for _ in range(2):  # across a long gap, offsets are unrelated
        shift = np.linalg.lstsq(slopes[kept, None], changes[kept])[0][0]
        steps = robust_rms(changes - shift * slopes)
        kept = np.abs(changes - shift * slopes) <= _OUTLIER_SIGMAS * steps
    return mean + shift, steps
