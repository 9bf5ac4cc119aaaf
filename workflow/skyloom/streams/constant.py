"""Leave out data that never change. They hold no sky, yet they look like the quietest data of all."""

from dataclasses import replace
from itertools import chain

import numpy as np

from skyloom.core.parallel import Team, log
from skyloom.streams.model import Chunk, Stream

_FEWEST_SAMPLES = 16  # fewer can be equal by chance
_FIRST_LOOK = 64


def is_constant(chunk: Chunk) -> bool | None:
    """Whether all good samples are equal; None if they are too few to tell. Most data show it in their first few."""
    level, count, first = None, 0, min(len(chunk), _FIRST_LOOK)
    for start, stop in chain([(0, first)], chunk.slabs()):
        bad = chunk.bad(start, stop)
        values = chunk.values("signal", start, stop, bad)[slice(None) if bad is None else ~bad]
        level = values[0] if level is None and values.size else level
        if np.any(values != level):
            return False
        count = values.size if start == 0 else count + values.size
    return True if count >= _FEWEST_SAMPLES else None


def without_constant(stream: Stream, team: Team, *, whole_detectors: bool = False) -> Stream:
    """Drop constant chunks, or only detectors that have no other, with a warning. If nothing varies, all is kept."""
    with team.together():
        mine = [is_constant(chunk) for chunk in team.share(stream.chunks, [1] * len(stream.chunks))]
    verdicts = list(zip(stream.chunks, chain.from_iterable(team.gather(mine)), strict=True))
    alive = {chunk.detector for chunk, constant in verdicts if constant is False}
    constant = [chunk for chunk, verdict in verdicts if verdict and not (whole_detectors and chunk.detector in alive)]
    if not (alive and constant):
        return stream
    for detector in dict.fromkeys(chunk.detector for chunk in constant):
        what = named(detector, [chunk.name for chunk in constant if chunk.detector == detector], detector in alive)
        log.warning("%s: dropped %s: 'signal' is constant, so it is railed or dead", stream, what)
    dropped, dead = set(constant), {chunk.detector for chunk in constant} - alive
    return replace(stream, chunks=[c for c in stream.chunks if c not in dropped and c.detector not in dead])


def named(detector: str, chunks: list[str], has_others: bool) -> str:
    """Some chunks of a detector, or all of it, for a message."""
    listed = ", ".join(chunks[:5]) + (f" and {len(chunks) - 5} more" if len(chunks) > 5 else "")
    return f"chunk {listed} of detector {detector}" if has_others else f"dead detector {detector}"
