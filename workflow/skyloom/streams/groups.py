"""Chunks of different detectors that were sampled at the same times, and so may share noise."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from skyloom.streams.model import Chunk


def simultaneous(chunks: Sequence[Chunk]) -> list[list[int]]:
    """Each group's indices in ``chunks``. Rate, length and start must agree; where there is no start, the name."""
    groups: dict[object, list[int]] = defaultdict(list)
    repeats: Counter[object] = Counter()  # a detector is in a group once at most
    for index, chunk in enumerate(chunks):
        times = chunk.sample_rate_hz, len(chunk), chunk.name if chunk.start_s is None else chunk.start_s
        groups[times, repeats[times, chunk.detector]].append(index)
        repeats[times, chunk.detector] += 1
    return list(groups.values())


def shares_noise(chunk: Chunk) -> bool:
    return bool(chunk.noise and chunk.noise.shared) and chunk.circles is None
