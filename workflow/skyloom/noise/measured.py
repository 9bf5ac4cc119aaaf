"""Turn a periodogram into a spectrum that is safe to weigh data by: smooth, with its lines, and never below white."""

from dataclasses import replace

import numpy as np

from skyloom.core.arrays import Array, chi_square_sigmas
from skyloom.instrument.noise import NoiseModel, as_table
from skyloom.noise.periodogram import BINS_A_DECADE

_HALF_BIN = 0.5 * np.log(10) / BINS_A_DECADE
_LINE_NEIGHBOURS, _LINE_SIGMAS, _LINE_FACTOR = 6, 4.5, 1.3
_FEWEST_MODES, _ENOUGH_MODES, _NARROWEST = 6, 300, np.log(10) / 20  # of a band; the last is in log frequency
_FLAT, _BEND, _CLIFF = -0.08, 0.15, -4.5  # slopes over an octave
_HIGHEST_QUARTERS = 14  # of an octave; a filter lies among them
_DEEPEST_ROLL_OFF = 1e-4


def measured_model(
    frequency_hz: Array, power: Array, modes: Array, law: NoiseModel, highest_useful_hz: float = np.inf
) -> NoiseModel:
    """``law`` continues it below the lowest frequency. Above ``highest_useful_hz`` the weights rise no further."""
    log_hz = np.log(frequency_hz)
    lines = _lines(power / law.power(frequency_hz), modes)
    nodes, continuum, counts = _continuum(log_hz[~lines], power[~lines], modes[~lines], law)
    log_white_hz, white = _white_level(nodes, continuum, counts, np.log(highest_useful_hz))

    def smooth(at: Array) -> Array:
        return np.exp(np.interp(at, nodes, np.log(continuum / white)))

    # A line may lie anywhere in its bin, and is given its power across all of it.
    width = np.maximum(_HALF_BIN, 0.5 * np.gradient(log_hz))[lines, None] if lines.any() else np.zeros((0, 1))
    at = np.unique(np.concatenate([nodes, (log_hz[lines, None] + width * [-2, -1, 1, 2]).ravel()]))
    shape = smooth(at).clip(1)
    for middle, reach, height in zip(log_hz[lines], width[:, 0], power[lines] / white, strict=True):
        within = np.abs(at - middle) <= 1.001 * reach
        shape[within] = np.maximum(shape[within], height)
    passed = smooth(at).clip(_DEEPEST_ROLL_OFF, 1)
    passed[(at <= log_white_hz) | (shape > 1)] = 1
    rolls_off = np.isfinite(log_white_hz)
    return replace(
        law,
        net=float(np.sqrt(white)),
        table=as_table(np.exp(at), shape),
        roll_off=as_table(np.exp(at), passed) if rolls_off else (),
    )


def _lines(ratio: Array, modes: Array) -> Array:
    """Bins that stand well above their neighbours on both sides."""
    if len(ratio) <= 2 * _LINE_NEIGHBOURS:
        return np.zeros(len(ratio), bool)
    sides = np.lib.stride_tricks.sliding_window_view(np.pad(ratio, _LINE_NEIGHBOURS, "reflect"), _LINE_NEIGHBOURS)
    medians = np.median(sides, axis=1)
    height = ratio / np.maximum(medians[: len(ratio)], medians[-len(ratio) :])
    return (height > _LINE_FACTOR) & (modes >= 2) & (chi_square_sigmas(height, modes / 1.5) > _LINE_SIGMAS)


def _continuum(log_hz: Array, power: Array, modes: Array, law: NoiseModel) -> tuple[Array, Array, Array]:
    """Log frequency, power and modes of bands that are precise enough, and narrow where few modes lie below them."""
    below, at, starts = (np.cumsum(modes) - modes).tolist(), log_hz.tolist(), [0]
    for index in range(1, len(modes)):
        first = starts[-1]
        full = below[index] - below[first] >= min(max(below[first], _FEWEST_MODES), _ENOUGH_MODES)
        if full and at[index] - at[first] >= _NARROWEST and below[-1] + modes[-1] - below[index] >= _FEWEST_MODES:
            starts.append(index)
    counts = np.add.reduceat(modes, starts)
    # The law takes out most of the slope within a band.
    nodes, ratio = (np.add.reduceat(modes * x, starts) / counts for x in (log_hz, power / law.power(np.exp(log_hz))))
    return nodes, ratio * law.power(np.exp(nodes)), counts


def _white_level(nodes: Array, power: Array, counts: Array, log_useful_hz: float) -> tuple[float, float]:
    """The log frequency at which a roll-off begins, infinite if there is none, and the power just below it.

    1/f noise flattens towards high frequencies, and a low-pass filter steepens again. The white level lies between.
    """

    centres = np.arange(nodes[-1] - 0.3 * np.log(2), nodes[0] - 1, -0.25 * np.log(2))
    # The mean log power over the octave about each, and its error.
    distances = np.abs(nodes - centres[:, None])
    weights = counts * (distances <= np.maximum(0.5 * np.log(2), distances.min(axis=1, keepdims=True)))
    levels, errors = weights @ np.log(power) / weights.sum(axis=1), np.sqrt(2 / weights.sum(axis=1))
    chosen = _plateau(levels, errors)
    useful = int(np.argmin(np.abs(centres - log_useful_hz))) if log_useful_hz < centres[0] else 0
    if useful > chosen and levels[useful] > levels[chosen] + 0.3 + 3 * errors[useful]:
        chosen = useful
    # A blue spectrum, or one with a bump at the top, is lowest somewhere further down.
    lowest = chosen + int(np.argmin((levels + 3 * errors)[chosen:]))
    return float(centres[chosen]) if chosen else np.inf, float(np.exp(levels[lowest]))


def _plateau(levels: Array, errors: Array) -> int:
    """The index of the flat stretch below a roll-off, or 0. ``levels`` run down from the top in quarter octaves."""
    slopes = (levels[:-4] - levels[4:]) / np.log(2)
    if not slopes.size:
        return 0

    def flattest_below(first: int) -> int:
        flattest = first
        for index in range(first, len(slopes)):
            if slopes[index] < slopes[flattest] - _BEND - 3 * errors[index + 4] or errors[index + 4] > 0.2:
                break
            flattest = index if slopes[index] > slopes[flattest] else flattest
            if slopes[index] > _FLAT:
                break
        return flattest

    # Beyond a sharp filter there may be a floor, of rounding or aliases. No 1/f noise falls so fast from so flat a top.
    cliff = int(np.argmin(slopes[:_HIGHEST_QUARTERS]))
    if slopes[cliff] < _CLIFF:
        top = flattest_below(cliff)
        if top < cliff + _HIGHEST_QUARTERS and np.all(np.abs(slopes[top : top + 4]) < 1):
            return top + 2
    top = flattest_below(0)
    return top + 2 if slopes[top] > slopes[0] + _BEND else 0
