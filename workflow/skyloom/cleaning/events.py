"""What cleaning found, and the stream without it."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from skyloom.core.arrays import Array
from skyloom.streams.model import Chunk, Stream
from skyloom.streams.select import flag_also, piece_of

Kind = Literal["spike", "interference", "step", "stuck", "dropout"]

_SHORTEST_PIECE = 16  # a shorter stretch between steps measures little but its own offset


class Event(NamedTuple):
    """Samples ``start:stop`` of the stream's chunk number ``chunk``. At a step, the chunk is also split there."""

    chunk: int
    start: int
    stop: int
    kind: Kind
    sigmas: float = 0.0


def without_events(stream: Stream, events: Iterable[Event], dropped: Collection[str]) -> Stream:
    by_chunk = defaultdict(list)
    for event in events:
        by_chunk[event.chunk].append(event)
    kept = ((index, chunk) for index, chunk in enumerate(stream.chunks) if chunk.detector not in dropped)
    return replace(stream, chunks=[piece for index, chunk in kept for piece in _mended(chunk, by_chunk[index])])


def _mended(chunk: Chunk, events: list[Event]) -> list[Chunk]:
    if not events:
        return [chunk]
    starts, stops = np.sort([[event.start for event in events], [event.stop for event in events]], axis=1)

    def covered(start: int, stop: int) -> Array:
        samples = np.arange(start, stop)
        return np.searchsorted(starts, samples, "right") > np.searchsorted(stops, samples, "right")

    def is_crumb(start: int, stop: int) -> bool:
        return stop - start < 1 << 16 and int(np.count_nonzero(~covered(start, stop))) < _SHORTEST_PIECE

    cuts = [0]
    for step in [*sorted(event.stop for event in events if event.kind == "step"), len(chunk)]:
        if not is_crumb(cuts[-1], step):
            cuts.append(step)
            continue
        starts, stops = np.sort(np.append(starts, cuts[-1])), np.sort(np.append(stops, step))
        if len(cuts) > 1:  # so this stretch, all flagged, ends the piece before it
            cuts[-1] = step
    flagged = flag_also(chunk, covered)
    if len(cuts) <= 2:
        return [flagged]
    return [piece_of(flagged, f"{chunk.name}.{number}", *span) for number, span in enumerate(pairwise(cuts))]
