"""Find samples that repeat one value, as at the rail of a converter or in a dropout."""

import numpy as np

from skyloom.cleaning.events import Event
from skyloom.core.arrays import true_runs
from skyloom.core.parallel import Team
from skyloom.streams.model import Chunk, Stream

_OFTEN_EQUAL = 0.3  # coarsely digitised or noiseless data repeat values by nature
_BY_CHANCE = 1e-8
_SHORTEST_RUN, _FEWEST_STEPS, _SAMPLES_FOR_STEP = 3, 10, 1 << 14


def find_stuck(stream: Stream, team: Team) -> list[Event]:
    def scan(job: tuple[int, int, int]) -> list[Event]:
        index, start, stop = job
        chunk = stream.chunks[index]
        bad = chunk.bad(start, stop)
        values = chunk.values("signal", start, stop, bad)
        values = values if bad is None else np.where(bad, np.nan, values)
        runs = true_runs(values[1:] == values[:-1]) + np.array([0, 1])
        if not runs.size:
            return []
        lengths, levels = runs[:, 1] - runs[:, 0], values[runs[:, 0]]
        at_rail = (levels == np.nanmax(values)) | (levels == np.nanmin(values))
        changes = np.count_nonzero(np.isfinite(values)) - np.sum(lengths - 1)
        chance = (np.count_nonzero(~at_rail) + 0.01) / changes
        if chance > _OFTEN_EQUAL:
            return []
        stuck = (lengths >= _SHORTEST_RUN) & (chance ** (lengths - 1.0) < _BY_CHANCE)
        marked = np.isin(values, levels[stuck & at_rail])  # a lone sample at a rail is clipped too
        for first, last in runs[stuck]:
            marked[first:last] = True
        return [Event(index, int(start + first), int(start + last), "stuck") for first, last in true_runs(marked)]

    jobs = [(index, *span) for index, chunk in enumerate(stream.chunks) for span in chunk.slabs()]
    with team.together():
        mine = team.map(scan, team.share(jobs, [stop - start for _, start, stop in jobs]))
    return [event for share in team.gather(mine) for events in share for event in events]


def coarse_step(chunk: Chunk, start: int, stop: int) -> float:
    """The step of a converter so coarse that neighbours are often equal, or else zero."""
    stop = min(stop, start + _SAMPLES_FOR_STEP)
    bad = chunk.bad(start, stop)
    changes = np.abs(np.diff(chunk.values("signal", start, stop, bad)[slice(None) if bad is None else ~bad]))
    if not changes.any() or np.mean(changes == 0) < _OFTEN_EQUAL:
        return 0.0
    least = float(changes[changes > 0].min())
    return least if np.count_nonzero(np.abs(changes / least - 1) < 0.01) >= _FEWEST_STEPS else 0.0
