"""Find the pointing periods of a stream."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.parallel import Team, log
from skyloom.streams.model import Chunk, Stream
from skyloom.streams.phase import samples_per_turn

_FEWEST_SAMPLES = 10


@dataclass(frozen=True)
class Periods:
    """The number, first sample, end and count of good samples of each pointing period in a chunk."""

    numbers: Array
    starts: Array
    stops: Array
    good: Array
    turn_samples: float


def find_periods(stream: Stream, team: Team) -> dict[int, Periods]:
    for chunk in stream.chunks:
        if chunk.circles or chunk.period is None or chunk.phase is None:
            problem = "is already averaged" if chunk.circles else "has no dataset 'period' or 'phase'"
            raise Refusal(f"{chunk}: {problem}; map it as it is (average.enabled: false)")

    def scan(job: tuple[int, int, int]) -> tuple[int, Array, float | None]:
        index, start, stop = job
        chunk = stream.chunks[index]
        bad = chunk.bad(start, stop)
        good = np.arange(stop - start) if bad is None else np.flatnonzero(~bad)
        period = chunk.values("period", start, stop, bad)[good].astype(int)
        firsts = np.flatnonzero(np.diff(period, prepend=period[:1] - 1))
        ends = np.append(firsts[1:], len(good))[: len(firsts)]
        runs = np.array([period[firsts], start + good[firsts], start + good[ends - 1] + 1, ends - firsts]).T
        lo = start + (good[0] if len(good) else 0)
        hi = min(lo + 8192, stop)
        return (
            index,
            runs,
            samples_per_turn(chunk.values("phase", lo, hi, chunk.bad(lo, hi)), chunk.bad(lo, hi)),
        )

    jobs = [(i, *span) for i, chunk in enumerate(stream.chunks) for span in chunk.slabs()]
    with team.together():
        mine = team.map(scan, team.share(jobs, [stop - start for _, start, stop in jobs]), "finding periods")
    parts: dict[int, list[Any]] = {index: [] for index in range(len(stream.chunks))}
    for index, *part in (result for share in team.gather(mine) for result in share):
        parts[index].append(part)
    found = {index: periods for index, part in parts.items() if (periods := _joined(stream.chunks[index], part))}
    if not found:
        raise Refusal(f"{stream}: 'flags' leave no sample to use; zero marks a good sample, so check their sense")
    return found


def _joined(chunk: Chunk, parts: list[Any]) -> Periods | None:
    runs = np.concatenate([np.zeros((0, 4), int), *(part[0] for part in parts)])
    turns = [part[1] for part in parts if part[1]]
    if not turns and runs[:, 3].sum() < _FEWEST_SAMPLES:
        log.warning("%s: dropped: too few good samples", chunk)
        return None
    if not turns:
        raise Refusal(f"{chunk}: 'phase' does not advance; give the spin phase in radians")
    firsts = np.flatnonzero(np.diff(runs[:, 0], prepend=runs[0, 0] - 1))
    stops, good = np.maximum.reduceat(runs[:, 2], firsts), np.add.reduceat(runs[:, 3], firsts)
    return Periods(runs[firsts, 0], runs[firsts, 1], stops, good, float(np.median(turns)))
