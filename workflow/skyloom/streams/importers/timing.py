"""Fit a sample rate to time stamps, and tell their rounding and jitter from missing rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal

# Lengths of time are in steps between samples.
_LONGEST_FILLED_GAP = 2048
_OFF_BEAT = 0.3
_SURELY_A_GAP = 4
_BEAT_WINDOW = 33
_RATE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Timing:
    """``strides[i]`` samples lie from row i to row i + 1. A stride of 0 starts a new chunk."""

    rate_hz: float
    strides: Array
    time_s: Array
    doubts: tuple[str, ...] = ()


def fit_times(time_s: Array, source: object, stated_hz: float | None, directions: Callable[[], Array]) -> Timing:
    """``directions`` gives unit vectors for the first rows. They settle what the stamps alone cannot."""
    steps_s = np.diff(time_s)
    if not steps_s.size:
        raise Refusal(f"{source}: has {len(time_s)} data row(s); give at least two")
    if not (np.all(np.abs(time_s) < 1e18) and np.all(steps_s >= 0) and steps_s.max() > 1e-12):
        raise _unsorted(source, (steps_s >= 0) & (np.abs(time_s[1:]) < 1e18))
    strides, doubts = _coarsely_rounded(time_s, directions), []
    if strides is not None:
        doubts.append("'time' is rounded to about a sample or worse, so the rows are taken as evenly spaced")
    elif not np.all(steps_s > 0):
        raise _unsorted(source, steps_s > 0)
    else:
        strides = _strides(time_s, stated_hz, source)
    step_s, residuals = _line(time_s, strides)
    rate_hz, scatter = 1 / _between_gaps(time_s, strides, step_s), float(np.ptp(residuals))
    if stated_hz and abs(stated_hz / rate_hz - 1) <= _RATE_TOLERANCE + min(scatter / len(time_s), 0.05):
        rate_hz = stated_hz
    elif stated_hz:
        doubts.append(
            f"the sample rate is given as {stated_hz:.6g} Hz, but 'time' shows {rate_hz:.6g} Hz, which is used"
        )
    if not doubts and scatter > max(_SURELY_A_GAP, _RATE_TOLERANCE * len(time_s)):
        doubts.append("'time' strays from a steady sample rate; if the rate changes, import each part on its own")
    if np.mean(strides > 1) > 0.2:
        doubts.append("by 'time', rows are missing at over a fifth of the steps; check that the rate does not change")
    return Timing(rate_hz, strides, time_s, tuple(doubts))


def _unsorted(source: object, fine: Array) -> Refusal:
    row = int(np.argmin(fine)) + 2
    return Refusal(
        f"{source}: 'time' is missing, repeats or falls at data row {row}; sort the rows, and remove repeats and blanks"
    )


def _line(time_s: Array, strides: Array) -> tuple[float, Array]:
    """The least-squares step, with a start of its own for each chunk, and each stamp's lateness in steps."""
    chunk = np.append(0, np.cumsum(strides == 0))
    counts = np.bincount(chunk)

    def centred(values: Array) -> Array:
        values = values - values[np.cumsum(counts) - counts][chunk]  # small numbers keep their precision when summed
        return values - (np.bincount(chunk, values) / counts)[chunk]

    places, times_s = centred(np.append(0.0, np.cumsum(strides))), centred(time_s)
    step_s = float(places @ times_s / (places @ places))
    return step_s, times_s / step_s - places


def _between_gaps(time_s: Array, strides: Array, step_s: float) -> float:
    """The step of the unbroken stretches, if that surely differs: gaps that all end early or late bias the line's."""
    if not (np.any(strides > 1) and np.any(strides == 1)):
        return step_s
    own_s, residuals = _line(time_s, np.where(strides > 1, 0, strides))
    stretch_samples = len(time_s) / (1 + np.count_nonzero(strides != 1))
    return own_s if abs(own_s / step_s - 1) > 3 * np.ptp(residuals) / stretch_samples else step_s


def _strides(time_s: Array, stated_hz: float | None, source: object) -> Array:
    steps_s = np.diff(time_s)
    typical_s = float(np.quantile(steps_s, 0.5, method="lower"))
    if stated_hz and np.mean(np.abs(steps_s * stated_hz - 1) < 0.01) > 0.1:
        typical_s = 1 / stated_hz  # right even if most steps span missing rows
    step_s = float(steps_s[np.abs(steps_s / typical_s - 1) < 0.49].mean())
    strides = _on_the_beat(steps_s / step_s)
    if np.count_nonzero((strides == 0) & (steps_s < 1.75 * step_s)) >= 2:
        through_jitter = _through_jitter(time_s, typical_s)
        if through_jitter is not None:
            return through_jitter
    if np.count_nonzero(strides == 0) > 0.05 * len(strides) + 1 or not np.any(strides == 1):
        raise Refusal(
            f"{source}: 'time' does not advance evenly at {1 / step_s:.6g} Hz; resample, store times more precisely, "
            "or do without them by --column time= and --sample-rate-hz"
        )
    # The length of a long gap can be counted only with the fitted step.
    step_s, residuals = _line(time_s, np.where(strides > _SURELY_A_GAP, 0, strides))
    # Rounding can put a gap off the beat by twice as much as it does a single step.
    slack = max(_OFF_BEAT, 2.5 * float(np.quantile(np.abs(np.diff(residuals)), 0.9)))
    return np.where(steps_s > 1.75 * step_s, _on_the_beat(steps_s / step_s, slack), strides)


def _on_the_beat(steps: Array, slack: float = _OFF_BEAT) -> Array:
    whole = np.rint(steps)
    return np.where((np.abs(steps - whole) <= slack) & (whole <= _LONGEST_FILLED_GAP), whole, 0).astype(np.int64)


def _through_jitter(time_s: Array, typical_s: float) -> Array | None:
    """A missing row delays all later stamps, while jitter and rounding leave the beat where it was."""
    steps_s, rows = np.diff(time_s), np.arange(len(time_s))

    def beat(step_s: float) -> tuple[Array, Array]:
        """Each stamp's lateness if no row were missing, and the running mean of that as a phasor."""
        late = (time_s - time_s[0]) / step_s - rows
        return late, uniform_filter1d(np.exp(2j * np.pi * late), _BEAT_WINDOW)

    guesses_s = [steps_s[steps_s < limit * typical_s].mean() for limit in (1.6, 2.5)]
    guesses_s += [np.median(time_s[span:] - time_s[:-span]) / span for span in (8, 32) if span < len(time_s)]
    # The stamps' own grid has a perfect beat, but is never the mean step when they are rounded.
    step_s = max(guesses_s, key=lambda guess_s: np.abs(beat(guess_s)[1]).mean())
    for _ in range(2):
        late, phasors = beat(step_s)
        phase = np.unwrap(np.angle(phasors)) / (2 * np.pi)
        missed = np.maximum.accumulate(np.rint(median_filter(late - phase, 7, mode="mirror")))
        strides = np.where(steps_s > _SURELY_A_GAP * step_s, 0, 1 + np.diff(missed).clip(0, _SURELY_A_GAP)).astype(int)
        if not strides.any():
            return None
        step_s, residuals = _line(time_s, strides)
    # Stamps with no beat at all are spread evenly over a step, or wander further.
    if np.quantile(np.abs(residuals), 0.9) > 0.5 or np.abs(np.exp(2j * np.pi * residuals).mean()) < 0.15:
        return None
    across_gaps = _on_the_beat(steps_s / step_s - np.diff(residuals))
    return np.where(strides == 0, across_gaps, strides)


def _coarsely_rounded(time_s: Array, directions: Callable[[], Array]) -> Array | None:
    """Strides, if the clock ticks less than twice a sample. Steps of 0 or 2 ticks then mean nothing.

    Repeated or missing rows give the same stamps, but with them the pointing does not move evenly from row to row.
    """
    steps_s = np.diff(time_s)
    tick_s = np.quantile(steps_s[steps_s > 0], 0.01, method="lower")
    with np.errstate(over="ignore"):
        ticks = np.rint(np.minimum(steps_s / tick_s, 1e6))
    repeats = bool(np.any(ticks == 0))
    usual, odd = ticks == 1, ticks == (0 if repeats else 2)
    if odd.sum() < 3 or np.mean(usual | odd) < 0.9 or np.abs(steps_s / tick_s - ticks)[usual | odd].max() > 0.05:
        return None
    strides = (usual | odd).astype(np.int64)
    step_s, residuals = _line(time_s, strides)
    if np.ptp(residuals) * step_s > 1.3 * tick_s:
        return None
    vectors = directions()
    moves, double_moves = (np.linalg.norm(vectors[span:] - vectors[:-span], axis=1) for span in (1, 2))
    groups = [moves[usual[: len(moves)]], moves[odd[: len(moves)]], double_moves / 2]
    speeds = [np.median(known) if (known := group[np.isfinite(group)]).size else 0 for group in groups]
    return strides if max(speeds) < 1.4 * min(speeds) else None
