"""An autoregressive model of one stretch of noise, fitted so that glitches do not move it.

It follows any smooth spectrum and strong lines, and its N^-1 has few enough taps to fill gaps exactly.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solveh_banded

from skyloom.core.arrays import Array, robust_rms
from skyloom.core.compiled import kernel

_MOST_TAPS, _SAMPLES_A_TAP, _MOST_ROWS = 24, 50, 8192
_OUTLIER_SIGMAS = 4.5


@dataclass(frozen=True)
class Predictor:
    """``whitening`` turns the noise into white noise of unit variance. Its taps add up to zero."""

    whitening: Array

    @classmethod
    def fit(cls, values: Array, missing: Array) -> "Predictor | None":
        """Each change is predicted from those before it. None if too few samples are usable, or they have no noise."""
        order = int(np.clip(np.count_nonzero(~missing) // _SAMPLES_A_TAP, 2, _MOST_TAPS))
        changes, unusable = np.diff(values), missing[1:] | missing[:-1]
        if np.count_nonzero(~unusable) < 10 * order:
            return None
        centred = changes - np.median(changes[~unusable][:_MOST_ROWS])
        unusable = unusable | (np.abs(centred) > _OUTLIER_SIGMAS * robust_rms(centred[~unusable]))
        before = np.cumsum(np.append(False, unusable), dtype=np.int32)
        while True:
            whole = np.flatnonzero(before[order + 1 :] == before[: -order - 1])
            if len(whole) >= 10 * order or order == 0:
                break
            order //= 2
        rows = sliding_window_view(changes, order + 1)[whole[:: 1 + len(whole) // _MOST_ROWS], ::-1]
        taps, kept = np.ones(1), np.ones(len(rows), bool)
        for _ in range(2 if order else 0):
            products = rows[kept].T @ rows[kept]
            taps = np.append(1, -np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=1e-12)[0])
            kept = np.abs(rows @ taps) <= _OUTLIER_SIGMAS * robust_rms(rows @ taps)
        rms = np.sqrt(np.mean((rows[kept] @ taps) ** 2)) if kept.any() else 0.0
        return cls(np.convolve(taps, [1, -1]) / rms) if rms > 0 else None

    @property
    def reach(self) -> int:
        return len(self.whitening) - 1

    @property
    def taps(self) -> Array:
        """Of N^-1, from lag -reach to reach."""
        return np.convolve(self.whitening, self.whitening[::-1])

    def innovations(self, values: Array) -> Array:
        """Zero for the first samples, which have nothing before them."""
        return np.append(np.zeros(self.reach), _convolved(np.ascontiguousarray(values), self.whitening))

    def weighed(self, values: Array) -> Array:
        """N^-1 values, with the ends mirrored."""
        return _convolved(np.pad(values, self.reach, "symmetric"), self.taps)

    def filled(self, values: Array, missing: Array) -> Array:
        """With the likeliest values in the gaps."""
        gaps = np.flatnonzero(missing)
        if not gaps.size:
            return values
        filled = values.copy()
        filled[gaps] = np.interp(gaps, np.flatnonzero(~missing), values[~missing])
        lags = np.append(self.taps[self.reach :], 0)
        bands = np.zeros((min(self.reach + 1, len(gaps)), len(gaps)))
        for band, row in enumerate(bands):
            row[: len(gaps) - band] = lags[np.minimum(gaps[band:] - gaps[: len(gaps) - band], self.reach + 1)]
        bands[0] *= 1 + 1e-10
        change = self.weighed(filled)[gaps]
        filled[gaps] -= change / bands[0] if len(bands) == 1 else solveh_banded(bands, change, lower=True)
        return filled


@kernel
def _convolved(values: Array, taps: Array) -> Array:
    """As ``np.convolve`` in its mode "valid", which takes four times as long."""
    out = np.zeros(max(values.size - taps.size + 1, 0))
    for start in range(0, out.size, 1024):
        part = out[start : start + 1024]
        for lag in range(taps.size):
            tap, shifted = taps[taps.size - 1 - lag], values[start + lag :]
            for i in range(part.size):
                part[i] += tap * shifted[i]
    return out
