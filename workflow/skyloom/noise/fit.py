"""Fit the 1/f law to a periodogram, and test the fit."""

import numpy as np

from skyloom.core.arrays import Array, chi_square_sigmas
from skyloom.core.compiled import kernel
from skyloom.instrument.noise import NoiseModel
from skyloom.noise.measured import measured_model
from skyloom.noise.periodogram import Periodogram
from skyloom.noise.spectrum import NoiseSpectrum

STEEPEST, _USUAL_SLOPE = -4.0, -1.3
_MOST_STEPS = 200
_SURE_SIGMAS = 5.0
_HARMLESS = 1.07  # a misfit by less than this factor changes neither a map nor its covariance enough to tell
# Under 1/f noise, cosine mode k of a stretch holds about 0.3 / k less than P(f). Very long data would show that.
_LOWEST_MODE_BIAS = 0.5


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

    low, high = np.log(frequency_hz[[0, -1]])
    bounds = np.array([[-5, low - 12, STEEPEST], [2, high + 3, -0.3]])
    data = np.log(np.maximum(frequency_hz, f_min_hz)), power / level**2, np.asarray(modes, float)
    fits = [_descend(np.array([0, knee, _USUAL_SLOPE]), bounds, *data) for knee in np.linspace(low, high, 4)[:3]]
    log_net, log_knee, alpha = min(fits, key=lambda fit: fit[0])[1].tolist()
    return NoiseModel(
        net=float(level * np.exp(log_net)), knee_hz=float(np.exp(log_knee)), alpha=alpha, f_min_hz=f_min_hz
    )


@kernel
def _descend(law: Array, bounds: Array, log_hz: Array, power: Array, modes: Array) -> tuple[float, Array]:
    """Damped Fisher scoring on log net, log knee and alpha. SciPy takes 50 times as long, which tells on an array."""
    (cost, slope, curvature), damping = _deviance(law, log_hz, power, modes), 1e-3
    for _ in range(_MOST_STEPS):
        rows = np.zeros((3, 4))  # the equations of the step; a parameter that presses on its bound stays
        for i in range(3):
            held = (law[i] <= bounds[0, i] and slope[i] > 0) or (law[i] >= bounds[1, i] and slope[i] < 0)
            for j in range(0 if held else 3):
                rows[i, j] = curvature[i, j]
            rows[i, i], rows[i, 3] = curvature[i, i] * (1 + damping) + damping, 0.0 if held else -slope[i]
        for i in range(3):
            for j in range(3):
                factor = rows[j, i] / rows[i, i] * (i != j)
                for k in range(4):
                    rows[j, k] -= factor * rows[i, k]
        tried = law.copy()
        for i in range(3):
            tried[i] = min(max(law[i] + min(max(rows[i, 3] / rows[i, i], -1.0), 1.0), bounds[0, i]), bounds[1, i])
        there = _deviance(tried, log_hz, power, modes)
        gain = cost - there[0]
        if gain > 0:
            law, (cost, slope, curvature) = tried, there
        damping *= 0.2 if gain > 0 else 10
        if 0 <= gain < 1e-7 or damping > 1e8:
            break
    return cost, law


@kernel
def _deviance(law: Array, log_hz: Array, power: Array, modes: Array) -> tuple[float, Array, Array]:
    """With its gradient and its expected curvature. A weak prior settles alpha where the data show no 1/f noise."""
    cost, slope, curvature = (law[2] - _USUAL_SLOPE) ** 2, np.zeros(3), np.zeros((3, 3))
    slope[2], curvature[2, 2] = 2 * (law[2] - _USUAL_SLOPE), 2
    for b in range(len(power)):
        red = np.exp(law[2] * (log_hz[b] - law[1]))
        ratio, share = power[b] / (np.exp(2 * law[0]) * (1 + red)), red / (1 + red)
        change = 2.0, -law[2] * share, (log_hz[b] - law[1]) * share  # of log P with each parameter
        cost += modes[b] * (ratio - 1 - np.log(ratio))
        for i in range(3):
            slope[i] += modes[b] * (1 - ratio) * change[i]
            for j in range(3):
                curvature[i, j] += modes[b] * change[i] * change[j]
    return cost, slope, curvature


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
        harmless = _HARMLESS + _LOWEST_MODE_BIAS * frequency_hz[0] / np.exp(log_hz)
        sigmas = np.abs(chi_square_sigmas(mean, count)) * (np.abs(np.log(mean)) > np.log(harmless))
        band = np.argmax(sigmas)
        worst = max(
            worst, (sigmas[band], f"the noise is {mean[band]:.3g} times the law near {np.exp(log_hz[band]):.3g} Hz")
        )
    return worst[1]
