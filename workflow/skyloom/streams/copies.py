"""Find samples that are given twice, which would double the hits and halve the noise that a map claims."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from skyloom.core.errors import Refusal
from skyloom.core.parallel import log
from skyloom.streams.model import Chunk

_PROBE_SAMPLES = 64
_FEWEST_SAMPLES = 4  # fewer can agree by chance


def check_copies(chunks: Sequence[Chunk], refuse: bool = True) -> None:
    """Equal samples of one detector at one time are refused. Without times, they only get a notice."""
    for first, second in _copies(chunks):
        problem = f"{second}: repeats samples of {first}"
        if refuse and first.start_s is not None and first.file != second.file:
            raise Refusal(f"{problem}, which would count twice; leave out the copy, or cut the overlap")
        log.warning("%s; if it is a copy, leave it out, or they count twice", problem)
        return


def _copies(chunks: Sequence[Chunk]) -> Iterator[tuple[Chunk, Chunk]]:
    """Only chunks that agree in detector and in time, or in length if they have no time, are read."""
    alike, timed = defaultdict(list), defaultdict(list)
    for chunk in chunks:
        alike[chunk.detector, chunk.start_s, len(chunk)].append(chunk)
        if chunk.start_s is not None and not chunk.circles:
            timed[chunk.detector].append(chunk)
    for group in (group for group in alike.values() if len(group) > 1):
        seen: dict[bytes, Chunk] = {}
        for chunk in group:
            probe = _probe(chunk, len(chunk) // 2, len(chunk))
            if (
                probe
                and seen.setdefault(probe, chunk) is not chunk
                and _same_pointing(seen[probe], chunk, 0, len(chunk))
            ):
                yield seen[probe], chunk
    for group in timed.values():
        for first, second in pairwise(sorted(group, key=lambda chunk: chunk.start_s or 0)):
            delay = ((second.start_s or 0) - (first.start_s or 0)) * first.sample_rate_hz
            if delay + _FEWEST_SAMPLES <= len(first) and (delay or len(first) != len(second)):
                shift = round(delay)
                shared = min(len(first) - shift, len(second))
                probe = _probe(second, shared // 2, shared)
                same = probe and probe == _probe(first, shift + shared // 2, shift + shared)
                if same and _same_pointing(first, second, shift, shared):
                    yield first, second


def _probe(chunk: Chunk, start: int, stop: int) -> bytes | None:
    """None where the signal does not vary, and so tells nothing."""
    values = np.asarray(chunk.signal[start : min(stop, start + _PROBE_SAMPLES)], float)
    with np.errstate(over="ignore"):  # a copy may be in single precision
        return values.astype(np.float32).tobytes() if len(np.unique(values)) > 1 else None


def _same_pointing(first: Chunk, second: Chunk, shift: int, shared: int) -> bool:
    start, stop = shared // 2, min(shared, shared // 2 + _PROBE_SAMPLES)
    ours, theirs = first.column("theta")[shift + start : shift + stop], second.column("theta")[start:stop]
    return bool(np.allclose(ours, theirs, rtol=0, atol=1e-6, equal_nan=True))
