"""Cut a group of simultaneous chunks into blocks, in each of which every detector has one offset."""

from bisect import bisect
from collections.abc import Sequence
from itertools import pairwise

from ducc0.fft import good_size

from skyloom.core.arrays import slabs

Span = tuple[int, int]


def cut_blocks(segments: Sequence[Sequence[Span]], shortest: int, longest: int) -> list[Span]:
    """``segments`` are each member's stretches between its long gaps, which are at least ``shortest`` long."""
    cuts = sorted({edge for span in _covered(segments) for edge in span})
    # A detector may come back from a long gap at another level, so there must be a cut somewhere in each.
    gaps = {(before[1], after[0]) for own in segments for before, after in pairwise(own)}
    for start, stop in sorted(gaps, key=lambda gap: gap[::-1]):
        if cuts[bisect(cuts, stop) - 1] < start:
            cuts.insert(bisect(cuts, stop), stop)
    # With cuts at both ends of a gap, the detector leaves the block between them, and costs no unknowns.
    for edge in sorted({edge for own in segments for span in own for edge in span}):
        place = bisect(cuts, edge)
        if place < len(cuts) and min(edge - cuts[place - 1], cuts[place] - edge) >= shortest:
            cuts.insert(place, edge)
    return [block for start, stop in pairwise(cuts) for block in _divided(start, stop, longest)]


def _covered(segments: Sequence[Sequence[Span]]) -> list[Span]:
    """The stretches in which any member has data."""
    joined: list[Span] = []
    for start, stop in sorted({span for own in segments for span in own}):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], stop)
        else:
            joined.append((start, stop))
    return joined


def _divided(start: int, stop: int, longest: int) -> list[Span]:
    """In nearly equal parts, of a length that is quick to transform."""
    size = good_size(-(-(stop - start) // -(-(stop - start) // longest)), True)
    parts = list(slabs(start, stop, size))
    if len(parts) > 1 and stop - parts[-1][0] < size // 4:
        parts[-2:] = [(parts[-2][0], stop)]
    return parts
