"""Where each pointing period lies in its chunk, by the dataset 'period'."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.parallel import Team
from skyloom.streams.model import Chunk, Stream

R = TypeVar("R")


class Runs(NamedTuple):
    """Stretches of one chunk in which the good samples have the same period number.

    Each runs from its first good sample, ``starts``, to just after its last, ``stops``, and has ``good`` of them.
    """

    numbers: Array
    starts: Array
    stops: Array
    good: Array

    def merged(self) -> "Runs":
        """With neighbours of the same number joined."""
        firsts = _where_changed(self.numbers)
        stops, good = np.maximum.reduceat(self.stops, firsts), np.add.reduceat(self.good, firsts)
        return Runs(self.numbers[firsts], self.starts[firsts], stops, good)


def period_runs(stream: Stream, team: Team) -> list[Runs]:
    """For each chunk, on every rank. One without good samples has none."""

    def in_slab(chunk: Chunk, start: int, stop: int) -> Runs:
        bad = chunk.bad(start, stop)
        good = np.arange(stop - start) if bad is None else np.flatnonzero(~bad)
        period = chunk.periods(start, stop, bad)[good]
        firsts = _where_changed(period)
        ends = np.append(firsts, len(good))[1:]
        return Runs(period[firsts], start + good[firsts], start + good[ends - 1] + 1, ends - firsts)

    by_chunk = over_slabs(stream, team, in_slab, "finding periods")
    return [Runs(*np.hstack([np.zeros((4, 0), int), *parts])).merged() for parts in by_chunk]


def over_slabs(
    stream: Stream, team: Team, work: Callable[[Chunk, int, int], R], label: str | None = None
) -> list[list[R]]:
    """``work(chunk, start, stop)`` for each slab of each chunk. The ranks share it, and each gets all the results."""
    jobs = [(index, *span) for index, chunk in enumerate(stream.chunks) for span in chunk.slabs()]
    with team.together():
        own = team.share(jobs, [stop - start for _, start, stop in jobs])
        mine = team.map(lambda job: (job[0], work(stream.chunks[job[0]], *job[1:])), own, label)
    by_chunk: list[list[R]] = [[] for _ in stream.chunks]
    for index, result in (entry for share in team.gather(mine) for entry in share):
        by_chunk[index].append(result)
    return by_chunk


def _where_changed(numbers: Array) -> Array:
    return np.flatnonzero(np.diff(numbers, prepend=numbers[:1] - 1))
