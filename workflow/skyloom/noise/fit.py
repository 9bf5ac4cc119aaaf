"""Periodograms in logarithmic bins, and the 1/f law that fits one."""

import numpy as np
from ducc0.fft import dct, r2c
from scipy.optimize import least_squares

from skyloom.core.arrays import Array
from skyloom.instrument.noise import NoiseModel
from skyloom.noise.spectrum import NoiseSpectrum

_BINS_PER_DECADE, _LOWEST_DECADE, _DECADES = 20, -9, 18
BINS = _BINS_PER_DECADE * _DECADES


def binned_periodogram(samples: Array, rate_hz: float, turns: Array | None = None) -> Array:
    """Sums in each bin of the modes, their log frequency and their power P(f). With ``turns``, rows are circles.

    An open stretch takes the cosine transform: its mirrored ends leak no red noise, and no window loses data.
    """
    if turns is None:
        power = dct(samples, 2, inorm=1)[1:] ** 2 / rate_hz
        frequency_hz = np.arange(1, len(samples)) * (rate_hz / (2 * len(samples)))
        modes = np.ones(len(power))
    else:
        bins = samples.shape[1]
        frequency_hz = np.fft.rfftfreq(bins, 1 / rate_hz)[1:]
        per_circle = np.where(2 * np.arange(1, len(frequency_hz) + 1) == bins, 1.0, 2.0)
        power = turns @ np.abs(r2c(samples, axes=(1,), inorm=1)[:, 1:]) ** 2 * per_circle / rate_hz
        modes = per_circle * len(turns)
    edges = np.searchsorted(frequency_hz, 10 ** (_LOWEST_DECADE + np.arange(BINS + 1) / _BINS_PER_DECADE))
    used, sums = np.flatnonzero(np.diff(edges)), np.zeros((3, BINS))
    if used.size:
        sums[0, used], sums[2, used] = (
            np.add.reduceat(modes, edges[used]),
            np.add.reduceat(power, edges[used]),
        )
        sums[1, used] = sums[0, used] * np.log(frequency_hz[edges[used]] * frequency_hz[edges[used + 1] - 1]) / 2
    return sums


def fit_spectrum(sums: Array, f_min_hz: float) -> NoiseSpectrum:
    """Maximise Whittle's likelihood, in which each bin is the model times chi-square over its modes."""
    modes, log_frequency, power = sums[:, sums[2] > 0]
    frequency_hz, power = np.exp(log_frequency / modes), power / modes
    upper = frequency_hz >= frequency_hz[-1] / 2
    level = np.sqrt(np.average(power[upper], weights=modes[upper]))

    def model(parameters: Array) -> NoiseModel:
        net, knee_hz = np.exp(parameters[:2])
        return NoiseModel(net=float(level * net), knee_hz=float(knee_hz), alpha=float(parameters[2]), f_min_hz=f_min_hz)

    def deviances(parameters: Array) -> Array:
        ratio = power / model(parameters).power(frequency_hz)
        # The last term is a weak prior. It settles the slope only where the data show no 1/f noise.
        return np.append(
            np.sign(ratio - 1) * np.sqrt(modes * np.maximum(ratio - 1 - np.log(ratio), 0)),
            parameters[2] + 1.3,
        )

    low, high = np.log(frequency_hz[[0, -1]])
    bounds = [-5, low - 12, -4], [2, high + 3, -0.3]
    fits = [least_squares(deviances, [0, knee, -1.3], bounds=bounds) for knee in np.linspace(low, high, 4)[:3]]
    return NoiseSpectrum(frequency_hz, power, modes, model(min(fits, key=lambda fit: fit.cost).x))
