"""Find spikes, steps and interference in one stretch of residual, strongest first.

Each shape is scored by its matched filter, t^T N^-1 r, in units of that score's own scatter along the stretch.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation

from skyloom.cleaning.events import Kind
from skyloom.cleaning.predictor import Predictor
from skyloom.core.arrays import Array, robust_rms, true_runs
from skyloom.core.compiled import kernel

SURE_SIGMAS = 6.0
_SPIKE_WIDTHS = (1, 2, 3, 5, 9, 16, 32, 64)
_STEP_REACHES = (8, 64, 512)
_TAIL_SAMPLES = (2, 4, 8, 16, 32)  # time constants of a spike that decays
_STEP_MARGIN, _BURST_MARGIN = 2, 4  # samples flagged on each side
_LONGEST_JOINED, _MOST_MISSING = 128, 0.9
_JUDGED_SCORES = 8192
_MOST_PASSES, _REFITS = 14, (1, 4)
# Squared innovations, capped, must exceed the first number by this sum in all. Gaussian noise does so once in 1e9.
_BURST_POWER, _BURST_CAP, _BURST_SUM = 2.2, 9.0, 50.0


@dataclass
class Found:
    """``sigmas`` is the score of each flagged sample, and zero elsewhere. A step lies just before its sample.

    ``lasting`` marks bursts and tails, which go on where samples are missing.
    """

    sigmas: Array
    bursts: Array
    lasting: Array
    steps: dict[int, float] = field(default_factory=dict)

    def events(self, missing: Array) -> list[tuple[int, int, Kind, float]]:
        """Start, stop, kind and score. A burst takes in the short gaps that it touches, and a step any gap."""
        marked, reached = self.sigmas > 0, np.append(self.bursts & ~missing, False)
        for start, stop in true_runs(missing):
            touched = stop - start <= _LONGEST_JOINED and (reached[start - 1] or reached[stop])
            marked[start:stop] |= touched or any(start <= place <= stop for place in self.steps)
        events = []
        for start, stop in true_runs(marked):
            steps = [sigmas for place, sigmas in self.steps.items() if start <= place <= stop]
            kind: Kind = "step" if steps else "interference" if self.bursts[start:stop].any() else "spike"
            events.append((int(start), int(stop), kind, float(max(self.sigmas[start:stop].max(), *steps, 0))))
        return events


class _Candidate(NamedTuple):
    """A shape over samples ``start:stop``, for which ``flagged`` would go. A step's ``height`` is taken out."""

    sigmas: float
    start: int
    stop: int
    flagged: tuple[int, int]
    height: float
    is_step: bool = False
    lasts: bool = False


def pursue(residual: Array, missing: Array, misfit: Array | None = None) -> Found:
    """``missing`` samples are not used, and flagged only under what lasts.

    ``misfit`` is the rms of the sky that is left in each sample. An event must stand out from that too.
    """
    found = Found(np.zeros(len(residual)), np.zeros(len(residual), bool), np.zeros(len(residual), bool))
    values, predictor = residual.copy(), Predictor.fit(residual, missing)
    for number in range(_MOST_PASSES):
        gaps = missing | (found.sigmas > 0)
        if predictor is None or gaps.mean() > _MOST_MISSING:
            break
        if number in _REFITS:
            predictor = Predictor.fit(values, gaps) or predictor
        values = predictor.filled(values, gaps)
        events = _strongest(predictor, values, gaps, misfit)
        for event in events:
            span = slice(max(event.flagged[0], 0), event.flagged[1])
            if event.is_step:
                place = sum(event.flagged) // 2
                values[place:] -= event.height
                found.steps[place] = max(event.sigmas, found.steps.get(place, 0.0))
            found.sigmas[span] = np.maximum(found.sigmas[span], event.sigmas)
            found.lasting[span] |= event.lasts
        gaps = missing | (found.sigmas > 0)
        if (not events or number >= 2) and gaps.mean() <= _MOST_MISSING:
            spikes = gaps & ~missing & ~found.lasting
            bursts = _bursts(predictor, predictor.filled(values, gaps), missing, spikes, misfit)
            found.bursts |= bursts
            found.lasting |= bursts
            found.sigmas[bursts] = np.maximum(found.sigmas[bursts], SURE_SIGMAS)
            if not events and not (bursts & ~gaps).any():
                break
    found.sigmas[missing & ~found.lasting] = 0
    # Within interference the level is anyone's guess, so a step there counts only if it outlasts it.
    for start, stop in true_runs(found.bursts | (found.sigmas > 0) | missing):
        inside = [place for place in found.steps if start <= place <= stop]
        if inside and start > 0 and stop < len(values):
            left = (residual - values)[stop] - (residual - values)[start - 1]
            if abs(left) < 2 * robust_rms(values[stop - start + 1 :] - values[: start - stop - 1]):
                found.steps = {place: sigmas for place, sigmas in found.steps.items() if place not in inside}
    return found


def _strongest(predictor: Predictor, values: Array, gaps: Array, misfit: Array | None) -> list[_Candidate]:
    """Those that no stronger one nearby could explain."""
    weighed = predictor.weighed(values)
    weighed[gaps] = 0
    events, near_stronger = [], np.zeros(len(values), bool)
    for event in sorted(_candidates(predictor, weighed), reverse=True):
        flagged = slice(max(event.flagged[0], 0), event.flagged[1])
        if misfit is not None and abs(event.height) < SURE_SIGMAS * misfit[flagged].max():
            continue
        if not near_stronger[max(event.start, 0) : event.stop].any():
            events.append(event)
            near_stronger[max(event.flagged[0] - predictor.reach, 0) : event.flagged[1] + predictor.reach] = True
    return events


def _candidates(predictor: Predictor, weighed: Array) -> Iterator[_Candidate]:
    def peaks(scores: Array, shape: Array) -> Iterator[tuple[int, float, float]]:
        """The place, the sigmas and the amplitude of each."""
        variance = float(np.convolve(shape, predictor.taps)[predictor.reach :][: len(shape)] @ shape)
        some = scores[:: 1 + len(scores) // _JUDGED_SCORES * 2]
        scatter = max(np.sqrt(variance), robust_rms(some[some != 0]))
        if not _exceeds(scores, SURE_SIGMAS * scatter):
            return
        sigmas = np.abs(scores) / scatter
        for start, stop in true_runs(sigmas > SURE_SIGMAS):
            peak = int(start + np.argmax(sigmas[start:stop]))
            yield peak, float(sigmas[peak]), float(scores[peak] / variance)

    count, sums = len(weighed), np.append(0, np.cumsum(weighed))
    for width in (width for width in _SPIKE_WIDTHS if 8 * width <= count):
        for first, sigmas, height in peaks(sums[width:] - sums[:-width], np.ones(width)):
            yield _Candidate(sigmas, first, first + width, (first, first + width), height)
    for decay in (decay for decay in _TAIL_SAMPLES if 16 * decay <= count):
        scores = _tail_scores(weighed, np.exp(-1 / decay))
        for first, sigmas, height in peaks(scores, np.exp(-np.arange(8 * decay) / decay)):
            length = round(
                decay * (1 + 1.3 * np.log(max(abs(height * predictor.whitening[0]), 1)))
            )  # until it is faint
            # Beside a gap a plain spike fits this shape as well, and has the benefit of the doubt.
            yield _Candidate(0.99 * sigmas, first, first + 3 * decay, (first - 1, first + length), height, lasts=True)
    for reach in (reach for reach in _STEP_REACHES if 4 * reach <= count):
        ramp = 1 - np.arange(reach) / reach
        shape = np.concatenate([-ramp[::-1], ramp])  # a step, less a slow ramp
        scores = _step_scores(sums, reach)
        for before, sigmas, _ in peaks(scores, shape):
            place, size = before + 1, float(scores[before] / _step_response(predictor, shape))
            flagged = place - _STEP_MARGIN, place + _STEP_MARGIN
            yield _Candidate(sigmas, place - reach, place + reach, flagged, size, is_step=True)


@kernel
def _exceeds(scores: Array, limit: float) -> bool:
    count = 0
    for i in range(scores.size):
        count += abs(scores[i]) > limit
    return count > 0


@kernel
def _tail_scores(weighed: Array, kept: float) -> Array:
    """The overlap with a tail that starts at each sample, and keeps this share from one sample to the next."""
    scores, total = np.empty(weighed.size), 0.0
    for i in range(weighed.size - 1, -1, -1):
        total = scores[i] = weighed[i] + kept * total
    return scores


@kernel
def _step_scores(sums: Array, reach: int) -> Array:
    """The overlap with a step after each sample. That is the running sum's mean on each side, less its value there."""
    last, scores, window = sums.size - 1, np.empty(sums.size - 2), 0.0
    for i in range(-reach, reach + 1):
        window += sums[min(max(i, 0), last)]
    for place in range(1, last):
        window += sums[min(place + reach, last)] - sums[max(place - reach - 1, 0)]
        scores[place - 1] = (window - sums[place]) / reach - 2 * sums[place]
    return scores


def _step_response(predictor: Predictor, shape: Array) -> float:
    """The score that a step of one gives."""
    return float(predictor.weighed(np.pad(shape > 0, predictor.reach, "edge") * 1.0) @ np.pad(shape, predictor.reach))


def _bursts(predictor: Predictor, values: Array, missing: Array, spikes: Array, misfit: Array | None) -> Array:
    """Stretches of raised variance: those over which the excess power has its largest sum, if that is large."""
    forward, backward = predictor.innovations(values), predictor.innovations(values[::-1])[::-1]
    noise = max(1.0, robust_rms(forward[~missing] if missing.any() else forward))
    if misfit is not None:
        louder = np.hypot(1, misfit * predictor.whitening[0] / noise)
        forward, backward = forward / louder, backward / louder
    excess, largest_sum = _excess_power(forward, backward, noise, missing, spikes)
    if largest_sum <= _BURST_SUM:
        return np.zeros(len(excess), bool)

    def running(part: Array) -> Array:
        total = np.cumsum(part)
        return total - np.minimum.accumulate(np.minimum(total, 0))

    runs = true_runs((running(excess) > 0) & (running(excess[::-1])[::-1] > 0))
    total, found = np.append(0, np.cumsum(excess)), np.zeros(len(excess), bool)
    for start, stop in runs[total[runs[:, 1]] - total[runs[:, 0]] > _BURST_SUM]:
        found[start:stop] = True
    return binary_dilation(found, iterations=_BURST_MARGIN) if found.any() else found


@kernel
def _excess_power(forward: Array, backward: Array, noise: float, missing: Array, spikes: Array) -> tuple[Array, float]:
    """Of each sample, and its largest sum over any stretch."""
    excess, running, largest = np.empty(forward.size), 0.0, 0.0
    for i in range(forward.size):
        power = (forward[i] ** 2 + backward[i] ** 2) / (2 * noise**2)
        excess[i] = -0.3 if missing[i] else 0.5 if spikes[i] else min(power, _BURST_CAP) - _BURST_POWER
        running = max(running + excess[i], 0.0)
        largest = max(largest, running)
    return excess, largest
