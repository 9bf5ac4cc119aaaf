"""Fit the 1/f law to a periodogram, and test the fit."""

import numpy as np
from scipy.optimize import least_squares

from skyloom.core.arrays import Array, chi_square_sigmas
from skyloom.instrument.noise import NoiseModel
from skyloom.noise.measured import measured_model
from skyloom.noise.periodogram import Periodogram
from skyloom.noise.spectrum import NoiseSpectrum

STEEPEST = -4.0
_SURE_SIGMAS = 5.0
_HARMLESS = 1.07  # a misfit by less than this factor changes neither a map nor its covariance enough to tell


def fit_spectrum(sums: Periodogram, f_min_hz: float, highest_useful_hz: float) -> NoiseSpectrum:
    """The law, whether it fits, and a measured spectrum for where it does not."""
    sums = sums[sums.power > 0]
    frequency_hz, power = sums.frequency_hz, sums.power / sums.modes
    law = _fit_law(frequency_hz, power, sums.modes, f_min_hz)
    misfit = _bound(law, frequency_hz) or _misfit(frequency_hz, power / law.power(frequency_hz), sums.free)
    measured = measured_model(frequency_hz, power, sums.free, law, highest_useful_hz)
    if misfit and measured.roll_off and (halved := [hz for hz, passed in measured.roll_off if passed < 0.5]):
        misfit = f"the noise rolls off, to half its white level by {halved[0]:.3g} Hz"
    return NoiseSpectrum(frequency_hz, power, sums.modes, law, measured, misfit)


def _fit_law(frequency_hz: Array, power: Array, modes: Array, f_min_hz: float) -> NoiseModel:
    """Maximise Whittle's likelihood, in which each bin is the model times chi-square over its modes."""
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
    bounds = [-5, low - 12, STEEPEST], [2, high + 3, -0.3]
    fits = [least_squares(deviances, [0, knee, -1.3], bounds=bounds) for knee in np.linspace(low, high, 4)[:3]]
    return model(min(fits, key=lambda fit: fit.cost).x)


def _bound(law: NoiseModel, frequency_hz: Array) -> str:
    if law.knee_hz > frequency_hz[-1]:
        return f"its knee, {law.knee_hz:.3g} Hz, lies beyond the data, which show no white level"
    if law.alpha < STEEPEST + 0.01 and law.knee_hz > frequency_hz[0]:
        return f"its slope sits on the bound of {STEEPEST:g}"
    return ""


def _misfit(frequency_hz: Array, ratio: Array, modes: Array) -> str:
    """Where the data lie surely and noticeably off the law, in bands from one bin to a decade wide."""
    worst = _SURE_SIGMAS, ""
    for bands_a_decade in (np.inf, 15, 4, 1):
        bands = np.arange(len(ratio)) if bands_a_decade == np.inf else np.floor(np.log10(frequency_hz) * bands_a_decade)
        starts = np.unique(bands, return_index=True)[1]
        count = np.add.reduceat(modes, starts)
        mean, log_hz = (np.add.reduceat(modes * values, starts) / count for values in (ratio, np.log(frequency_hz)))
        sigmas = np.abs(chi_square_sigmas(mean, count)) * (np.abs(np.log(mean)) > np.log(_HARMLESS))
        band = np.argmax(sigmas)
        worst = max(
            worst, (sigmas[band], f"the noise is {mean[band]:.3g} times the law near {np.exp(log_hz[band]):.3g} Hz")
        )
    return worst[1]
