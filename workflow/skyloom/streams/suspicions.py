"""Notices for what a hand-written stream may hold by mistake. Each case can be meant, so none is refused."""

from collections.abc import Iterable, Iterator
from difflib import get_close_matches

import numpy as np

from skyloom.streams.model import Chunk

_PROBE_SAMPLES = 4096


def misspelt(kind: str, present: Iterable[str], known: Iterable[str]) -> Iterator[str]:
    """Unknown names that resemble a known one which is absent."""
    absent = sorted(set(known) - set(present))
    for name in sorted(set(present) - set(known)):
        for meant in get_close_matches(name.lower(), absent, n=1, cutoff=0.65):
            yield f"{kind} {name!r} is ignored; did you mean {meant!r}?"


def psi_looks_like_degrees(chunk: Chunk) -> bool:
    """Beyond two turns as radians, but not as degrees, and without the steady growth that a half-wave plate gives."""
    if chunk.psi is None or chunk.pointing is not None:
        return False
    last = max(0, len(chunk) - _PROBE_SAMPLES)
    spans = [(start, min(start + _PROBE_SAMPLES, len(chunk))) for start in sorted({0, last // 2, last})]
    parts = [(chunk.psi[lo:hi], chunk.bad(lo, hi)) for lo, hi in spans]
    psi = np.concatenate([values if bad is None else values[~bad] for values, bad in parts]).astype(float)
    if not 4 * np.pi < np.abs(psi).max(initial=0) <= 720:
        return False
    return abs(psi[-1] - psi[0]) <= max(0.9 * np.ptp(psi), 4 * np.pi)
