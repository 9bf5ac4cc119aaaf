"""Which samples share a gain."""

from dataclasses import dataclass

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.parallel import Team, log
from skyloom.streams.model import Chunk, Stream
from skyloom.streams.periods import period_runs

_MOST_GAINS = 10**7
_SPARSEST = 4  # numbers for each period with data; beyond that they are labels, and not a count


@dataclass(frozen=True)
class Periods:
    """A run is the part of a period that lies in one chunk. Runs are numbered chunk after chunk, and gains by detector.

    ``starts[c]`` are the first samples of the runs of chunk c, and ``first_run[c]`` is the number of its first.
    ``numbers`` holds each detector's period numbers, one for each of its gains.
    """

    starts: list[Array]
    first_run: Array
    gain_of_run: Array
    numbers: dict[str, Array]

    @property
    def detector_of_gain(self) -> Array:
        return np.repeat(np.arange(len(self.numbers)), [len(own) for own in self.numbers.values()])

    @property
    def detector_of_run(self) -> Array:
        return self.detector_of_gain[self.gain_of_run]

    def runs(self, chunk_index: int, start: int, stop: int) -> Array:
        """The run of each sample."""
        starts = self.starts[chunk_index]
        first, last = np.searchsorted(starts, start, "right"), np.searchsorted(starts, stop)
        numbers = self.first_run[chunk_index] + np.arange(first - 1, max(first, last), dtype=np.int32)
        return np.repeat(numbers, np.diff([start, *starts[first:last], stop]))

    def by_gain(self, of_runs: Array) -> Array:
        return np.bincount(self.gain_of_run, of_runs, sum(map(len, self.numbers.values())))

    def by_detector(self, of_gains: Array) -> dict[str, Array]:
        ends = np.cumsum([len(own) for own in self.numbers.values()])
        return dict(zip(self.numbers, np.split(of_gains, ends[:-1]), strict=True))


def find_periods(stream: Stream, period_s: float | None, team: Team) -> Periods:
    chunks = stream.chunks
    if period_s or all(chunk.period is None for chunk in chunks):
        starts, labels = [_even_starts(chunk, period_s, stream.samples) for chunk in chunks], None
    else:
        starts, labels = _stored_runs(stream, team)
    first_run = np.cumsum([0, *map(len, starts)], dtype=np.int32)
    gain_of_run, numbers, first_gain = np.zeros(first_run[-1], int), {}, 0
    span = _span(labels)
    for detector in stream.detectors:
        own = [index for index, chunk in enumerate(chunks) if chunk.detector == detector]
        own.sort(key=lambda index: chunks[index].start_s or 0)
        runs = np.concatenate([np.arange(first_run[index], first_run[index + 1]) for index in own])
        named = np.arange(len(runs), dtype=float) if labels is None else labels[runs]
        has_data = np.isfinite(named)
        numbers[detector], places = _numbered(named[has_data].astype(int), span)
        if len(numbers[detector]) == 1 < has_data.sum():
            log.warning(
                "%s: 'period' is the same in all chunks of detector %s, so they share one gain; "
                "number the periods, or pass --period-s",
                *(stream, detector),
            )
        gain_of_run[runs] = first_gain  # any gain serves for a run without data
        gain_of_run[runs[has_data]] += places
        first_gain += len(numbers[detector])
    return Periods(starts, first_run, gain_of_run, numbers)


def _numbered(labels: Array, span: Array | None) -> tuple[Array, Array]:
    """From the period numbers of one detector's runs, in order of time: those of its gains, and each run's gain."""
    if span is not None and np.all(np.diff(labels) >= 0):
        return span, labels - span[0]
    # A number that comes back later, as when each file counts from zero, is another period.
    begins = np.diff(labels, prepend=labels[:1] - 1) != 0
    return labels[begins] if labels.size else np.zeros(1, int), np.cumsum(begins) - 1


def _span(labels: Array | None) -> Array | None:
    """Every number from the lowest to the highest, so that a period without data keeps its place."""
    used = np.zeros(0) if labels is None else np.unique(labels[np.isfinite(labels)])
    return np.arange(used[0], used[-1] + 1).astype(int) if used.size and np.ptp(used) < _SPARSEST * len(used) else None


def _even_starts(chunk: Chunk, period_s: float | None, samples: int) -> Array:
    """The first samples of equal runs of about ``period_s``; without that, the whole chunk is one."""
    if period_s is None:
        return np.zeros(1, int)
    if chunk.circles or chunk.joined_turns != 1:
        raise Refusal(f"{chunk}: 'period_s' needs times, and circles have none; remove it, or calibrate first")
    if (length := period_s * chunk.sample_rate_hz) < max(4, samples / _MOST_GAINS):
        raise Refusal(f"{chunk}: 'period_s' {period_s:g} holds only {length:.3g} samples; lengthen it")
    count = max(1, round(len(chunk) / length))
    return np.arange(count) * len(chunk) // count


def _stored_runs(stream: Stream, team: Team) -> tuple[list[Array], Array]:
    """Each chunk's starts, and all runs' period numbers. A chunk without good samples has one run, and NaN."""
    for chunk in (chunk for chunk in stream.chunks if chunk.period is None):
        raise Refusal(f"{chunk}: dataset 'period' is missing, and other chunks have it; add it, or pass --period-s")
    starts, labels = [], []
    for chunk, runs in zip(stream.chunks, period_runs(stream, team), strict=True):
        starts.append(np.append(0, runs.starts[1:] // chunk.grain * chunk.grain))
        labels.append(runs.numbers.astype(float) if runs.numbers.size else np.array([np.nan]))
    return starts, np.concatenate(labels)
