"""Cut a stream into its pointing periods, and each period into bins of spin phase."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.parallel import Team, log
from skyloom.streams.model import Chunk, Stream
from skyloom.streams.periods import Runs, over_slabs, period_runs
from skyloom.streams.phase import phase_bins, samples_per_turn

_FEWEST_SAMPLES = 10
_SPIN_SAMPLES = 8192  # of each slab, from which the spin rate is taken


class Binned(NamedTuple):
    """One period: its (start, stop, flags) in the chunk, each sample's bin, and the samples in each bin.

    Flagged samples go to one more bin, the last.
    """

    span: tuple[int, int, Array | None]
    bin_of: Array
    counts: Array

    def means(self, values: Array) -> Array:
        """Zero in an empty bin."""
        return np.bincount(self.bin_of, values, len(self.counts)) / np.maximum(self.counts, 1)


@dataclass(frozen=True)
class Periods:
    """Those of one chunk. A turn of the spin takes ``turn_samples``, and becomes a circle of ``bins``."""

    chunk: Chunk
    runs: Runs
    turn_samples: float
    bins: int

    def binned(self, circle: int) -> Binned:
        start, stop = int(self.runs.starts[circle]), int(self.runs.stops[circle])
        bad = self.chunk.bad(start, stop)
        bin_of = phase_bins(self.chunk.values("phase", start, stop, bad), self.bins)
        if bad is not None:
            bin_of[bad] = self.bins
        return Binned((start, stop, bad), bin_of, np.bincount(bin_of, minlength=self.bins + 1))

    @property
    def may_have_empty_bins(self) -> Array:
        """For each period: whether it has flags, is shorter than a turn, or has more bins than a turn has samples."""
        runs = self.runs
        is_sparse = (runs.good < self.turn_samples) | (self.bins > self.turn_samples + 1)
        return is_sparse | (runs.good < runs.stops - runs.starts)


def find_periods(stream: Stream, bins: int | None, team: Team) -> dict[int, Periods]:
    """By the index of each chunk that is kept. Without ``bins``, there are as many as a turn has samples."""
    for chunk in stream.chunks:
        is_averaged = chunk.circles or chunk.joined_turns != 1
        if is_averaged or chunk.period is None or chunk.phase is None:
            problem = "is already averaged" if is_averaged else "has no dataset 'period' or 'phase'"
            raise Refusal(f"{chunk}: {problem}; map it as it is (average.enabled: false)")
    found, by_slab = {}, over_slabs(stream, team, _turn_samples)
    for index, (chunk, runs) in enumerate(zip(stream.chunks, period_runs(stream, team), strict=True)):
        if measured := list(filter(None, by_slab[index])):
            turn_samples = float(np.median(measured))
            found[index] = Periods(chunk, runs, turn_samples, bins or max(2, round(turn_samples)))
        elif runs.good.sum() < _FEWEST_SAMPLES:
            log.warning("%s: dropped: too few good samples", chunk)
        else:
            raise Refusal(f"{chunk}: 'phase' does not advance; give the spin phase in radians")
    if not found:
        raise Refusal(f"{stream}: 'flags' leave no sample to use; zero marks a good sample, so check their sense")
    return found


def turns_averaged(found: dict[int, Periods], team: Team) -> dict[int, Array]:
    """For each circle, the number of whole turns that would make its bins as quiet as they are.

    That is the mean count of the bins that are not empty, over the count that one turn gives a bin.
    """

    def count_filled(job: tuple[int, int]) -> tuple[int, int, int]:
        index, circle = job
        return index, circle, int(np.count_nonzero(found[index].binned(circle).counts[:-1]))

    jobs = [(index, int(circle)) for index, own in found.items() for circle in np.flatnonzero(own.may_have_empty_bins)]
    with team.together():
        mine = team.map(count_filled, team.share(jobs, [found[index].runs.good[circle] for index, circle in jobs]))
    filled = {index: np.full(len(own.runs.good), own.bins) for index, own in found.items()}
    for index, circle, count in (entry for share in team.gather(mine) for entry in share):
        filled[index][circle] = count
    return {index: own.runs.good / own.turn_samples * (own.bins / filled[index]) for index, own in found.items()}


def _turn_samples(chunk: Chunk, start: int, stop: int) -> float | None:
    """Judged from the first good sample of this slab on."""
    if (bad := chunk.bad(start, stop)) is not None:
        start += int(np.argmin(bad))
    stop = min(start + _SPIN_SAMPLES, stop)
    bad = chunk.bad(start, stop)
    return samples_per_turn(chunk.values("phase", start, stop, bad), bad)
