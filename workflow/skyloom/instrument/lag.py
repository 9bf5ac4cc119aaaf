"""A single pole, T(f) = 1 / (1 + 2 pi i f tau), and its inverse on samples. Here ``tau`` is in samples."""

from functools import lru_cache

import numpy as np

from skyloom.core.arrays import Array

REACH = 48  # samples to each side that the inverse reads
LONGEST_SAMPLES = 1000
_GRID = 1 << 12
_TURNING_RAD = 0.25  # a sample: how near the Nyquist frequency the inverse's phase turns to zero
_FORGOTTEN_TAUS = 20
_SMOOTH_ORDER = 3


def noise_gain(frequency: Array, tau: Array | float) -> Array:
    """1 / |T|^2: the factor on the noise's power when the lag is undone. Hertz and seconds serve too."""
    return 1 + (2 * np.pi * tau * frequency) ** 2


@lru_cache(maxsize=256)
def _inverse_taps(tau: float) -> Array:
    """1 / T has a jump in phase at the Nyquist frequency, and so rings for ever.

    These taps have its size at all frequencies, and its phase up to 0.8 of that one.
    """
    from scipy.special import erf  # slow to import, and most streams have no lag

    angle = 2 * np.pi * np.fft.rfftfreq(_GRID)
    response = np.hypot(1, angle * tau) * np.exp(1j * np.arctan(angle * tau) * erf((np.pi - angle) / _TURNING_RAD))
    lags = np.arange(-REACH, REACH + 1)
    taps = np.fft.irfft(response)[lags] * np.exp(-((lags / (0.72 * REACH)) ** 8))
    taps[REACH] += 1 - taps.sum()  # a constant passes unchanged
    return taps


def unlagged(values: Array, tau: float) -> Array:
    """``values`` times 1 / T. They have ``REACH`` more samples at each end than the result."""
    return np.convolve(values, _inverse_taps(tau), "valid")


def memory_samples(tau: float) -> int:
    """How far ``lagged`` reads."""
    return 2 * REACH + int(_FORGOTTEN_TAUS * tau)


def lagged(values: Array, tau: float) -> Array:
    """The exact inverse of ``unlagged``, with the first and last values held beyond the ends."""
    from scipy.fft import irfft, next_fast_len, rfft

    margin = memory_samples(tau)
    length = next_fast_len(len(values) + 2 * margin, real=True)
    padded = np.pad(values, (margin, length - len(values) - margin), "edge")
    return irfft(rfft(padded) / rfft(_inverse_taps(tau), length), length)[margin - REACH :][: len(values)]


def smoothly_filled(values: Array, missing: Array) -> Array:
    """Gaps are filled so that the squared third differences are least. The inverse would ring at a kink."""
    from scipy.linalg import solveh_banded
    from scipy.ndimage import maximum_filter1d

    if missing.all():
        return np.zeros(len(values))
    filled, good, order = values.copy(), np.flatnonzero(~missing), _SMOOTH_ORDER
    filled[missing] = np.interp(np.flatnonzero(missing), good, values[good])
    # Far from any good sample the straight line stays, which keeps the equations well conditioned.
    free = np.flatnonzero(missing & maximum_filter1d(~missing, REACH // 2 + 1))
    free = free[(free >= order) & (free < len(values) - order)]
    if free.size:
        difference = np.diff(np.eye(1, 2 * order + 1, order)[0], order)
        penalty = np.convolve(difference, difference[::-1])
        # The penalty's matrix among the free samples, as its main diagonal and those below it.
        at_lag, bands = np.append(penalty[order:], 0), np.zeros((order + 1, len(free)))
        for band, row in enumerate(bands[: len(free)]):
            row[: len(free) - band] = at_lag[np.minimum(free[band:] - free[: len(free) - band], order + 1)]
        filled[free] -= solveh_banded(bands, np.convolve(filled, penalty, "same")[free], lower=True)
    return filled
