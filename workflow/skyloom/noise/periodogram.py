"""Periodograms in logarithmic bins of frequency."""

from dataclasses import dataclass, replace

import numpy as np
from ducc0.fft import dct, r2c
from numpy.lib.stride_tricks import sliding_window_view

from skyloom.core.arrays import Array

BINS_A_DECADE = 60  # narrow, so that a line spoils little of the band around it
_SMOOTHED_MODES = 32
_NEIGHBOURS = 9  # bins to each side: half an octave
_LEAST_KEPT = 0.25


@dataclass(frozen=True)
class Periodogram:
    """Sums in bins, along the last axis: of the modes, their log frequency in Hz, and their power P(f).

    ``free`` counts the modes less what a map has absorbed of them, and so gives the precision.
    """

    modes: Array
    log_frequency: Array
    power: Array
    free: Array

    def __getitem__(self, index: object) -> "Periodogram":
        return Periodogram(*(part[index] for part in vars(self).values()))  # type: ignore[call-overload]

    def pooled(self) -> "Periodogram":
        return Periodogram(*(part.sum(axis=0) for part in vars(self).values()))

    @property
    def frequency_hz(self) -> Array:
        return np.exp(self.log_frequency / np.where(self.modes > 0, self.modes, 1))

    def smoothed(self, values: Array) -> Array:
        """Sums of ``values``, one row a chunk, over as many bins around each as hold a few dozen modes."""
        sums = np.zeros_like(values)
        for row, modes in enumerate(self.modes):
            before, totals = (np.concatenate([[0], np.cumsum(part)]) for part in (modes, values[row]))
            middle = np.clip(before[1:] - modes / 2, _SMOOTHED_MODES / 2, None)
            middle = np.minimum(middle, before[-1] - _SMOOTHED_MODES / 2)
            bins = np.arange(len(modes))
            first = np.minimum(np.searchsorted(before, middle - _SMOOTHED_MODES / 2, "right") - 1, bins).clip(0)
            last = np.maximum(np.searchsorted(before, middle + _SMOOTHED_MODES / 2), bins + 1).clip(0, len(modes))
            sums[row] = totals[last] - totals[first]
        return sums

    def ratio(self, above: Array, below: Array, scale: Array) -> Array:
        """The smoothed ratio of two powers. Each bin counts by its modes, if ``scale`` is about its mean power."""
        weight = np.divide(1, scale, out=np.zeros_like(scale), where=(scale > 0) & (self.modes > 0))
        upper, lower = self.smoothed(above * weight), self.smoothed(below * weight)
        return np.divide(upper, lower, out=np.ones_like(upper), where=lower > 0)

    def over(self, other: "Periodogram", groups: Array) -> Array:
        """For each row, the smoothed ratio of this P(f) to the other's, each pooled over the rows of the same group."""

        def pooled(sums: Periodogram) -> Periodogram:
            parts = np.zeros((4, groups.max() + 1, sums.modes.shape[1]))
            for total, part in zip(parts, vars(sums).values(), strict=True):
                np.add.at(total, groups, part)
            return Periodogram(*parts)

        ours, theirs = pooled(self), pooled(other)
        above = np.divide(ours.power, ours.modes, out=np.zeros_like(ours.power), where=ours.modes > 0) * theirs.modes
        return theirs.ratio(above, theirs.power, (above + theirs.power) / np.maximum(theirs.modes, 1))[groups]

    def follows(self, expected: Array, leeway: float) -> bool:
        """Whether each octave has that P(f), in each row and in all, to within a share ``leeway`` and chance."""
        starts = np.arange(0, self.modes.shape[1], round(BINS_A_DECADE * np.log10(2)))
        ratios = np.divide(self.power, expected, out=np.zeros_like(expected), where=self.modes > 0)
        rows = (np.vstack([values, values.sum(axis=0)]) for values in (self.modes, ratios))
        modes, ratio = (np.add.reduceat(values, starts, axis=1) for values in rows)
        modes, ratio = modes[ratio > 0], ratio[ratio > 0]
        return bool(np.all(np.abs(np.log(ratio / modes)) < leeway + 4 * np.sqrt(2 / modes) + 8 / modes))

    def without_lines(self, suspect: Array) -> "Periodogram":
        """With each ``suspect`` bin that stands far above the median of its neighbours lowered to that."""
        power = self.power.copy()
        for row, modes in enumerate(self.modes):
            if len(used := np.flatnonzero(modes)) > _NEIGHBOURS:
                own = power[row, used] / modes[used]
                around = np.median(sliding_window_view(np.pad(own, _NEIGHBOURS, "edge"), 2 * _NEIGHBOURS + 1), axis=1)
                is_line = suspect[row, used] & (own > around * (1 + 3 * np.sqrt(2 / modes[used]) + 6 / modes[used]))
                power[row, used[is_line]] = (around * modes[used])[is_line]
        return replace(self, power=power)

    def restored(self, kept: Array, expected: Array) -> "Periodogram":
        """With what the map absorbed put back, given the share of known noise that it left, and the model's P(f).

        Where little is left, dividing by it would let the weights run away, so the model makes up the rest.
        """
        power = (self.power + np.maximum(_LEAST_KEPT - kept, 0) * expected * self.modes) / np.maximum(kept, _LEAST_KEPT)
        return replace(self, power=power, free=self.modes * np.clip(kept, 0.05, 1) ** 2)


def bin_edges_hz(lowest_hz: float, highest_hz: float) -> Array:
    low, high = np.floor(np.log10([lowest_hz, highest_hz]) * BINS_A_DECADE)
    return 10 ** (np.arange(low - 1, high + 3) / BINS_A_DECADE)


def binned_periodogram(samples: Array, rate_hz: float, edges_hz: Array, turns: Array | None = None) -> Array:
    """The first three fields of a ``Periodogram``, as rows. With ``turns``, the rows of ``samples`` are circles.

    An open stretch takes the cosine transform: its mirrored ends leak no red noise, and no window loses data.
    """
    if turns is None:
        return binned_squares(dct(samples, 2, inorm=1) ** 2, rate_hz, edges_hz)
    bins = samples.shape[1]
    frequency_hz = np.fft.rfftfreq(bins, 1 / rate_hz)[1:]
    per_circle = np.where(2 * np.arange(1, len(frequency_hz) + 1) == bins, 1.0, 2.0)
    power = turns @ np.abs(r2c(samples, axes=(1,), inorm=1)[:, 1:]) ** 2 * per_circle / rate_hz
    return _binned(power, np.searchsorted(frequency_hz, edges_hz), frequency_hz[0], per_circle * len(turns))


def binned_squares(squares: Array, rate_hz: float, edges_hz: Array) -> Array:
    """The same from the squares of a cosine transform."""
    step_hz = rate_hz / (2 * len(squares))
    sums = _binned(squares[1:], (np.ceil(edges_hz / step_hz) - 1).clip(0, len(squares) - 1).astype(int), step_hz, None)
    sums[2] /= rate_hz
    return sums


def _binned(power: Array, edges: Array, step_hz: float, modes: Array | None) -> Array:
    """``power[k]`` is at k + 1 steps of frequency, and holds ``modes[k]`` real modes, or one."""
    used, sums = np.flatnonzero(np.diff(edges)), np.zeros((3, len(edges) - 1))
    if used.size:
        first, after = edges[used], edges[used + 1]
        sums[0, used] = after - first if modes is None else np.add.reduceat(modes, first)
        sums[1, used] = sums[0, used] * np.log((first + 1.0) * after * step_hz**2) / 2
        sums[2, used] = np.add.reduceat(power, first)
    return sums
