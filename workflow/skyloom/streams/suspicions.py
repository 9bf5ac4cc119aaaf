"""Notices for what a hand-written stream may hold by mistake. Each case can be meant, so none is refused."""

from collections.abc import Iterable, Iterator
from difflib import get_close_matches

import numpy as np

from skyloom.streams.angles import looks_like_degrees
from skyloom.streams.model import Chunk

_PROBE_SAMPLES = 4096
_END_SAMPLES = 4
# Other codes' names, which no likeness of spelling would find.
_SYNONYMS = dict.fromkeys(("mask", "bad", "good", "valid", "quality"), "flags") | {
    "pol_angle": "psi",
    "fs": "sample_rate_hz",
}


def misspelt(kind: str, present: Iterable[str], known: Iterable[str]) -> Iterator[str]:
    """Unknown names that resemble a known one which is absent."""
    absent = sorted(set(known) - set(present) - {"undone_time_constant_s"})  # which only skyloom writes
    for name in sorted(set(present) - set(known)):
        for meant in get_close_matches(_SYNONYMS.get(name.lower(), name.lower()), absent, n=1, cutoff=0.65):
            yield f"{kind} {name!r} is ignored; did you mean {meant!r}?"


def angles_like_degrees(chunk: Chunk) -> Iterator[str]:
    """The names of such angles, of those that have no range to be checked against."""
    last = max(0, len(chunk) - _PROBE_SAMPLES)
    spans = [(start, min(start + _PROBE_SAMPLES, len(chunk))) for start in sorted({0, last // 2, last})]
    for name in ("psi", "phase", "azimuth", "elevation", "plate_psi") if chunk.pointing is None else ():
        if (column := getattr(chunk, name)) is not None:
            parts = [(column[lo:hi], chunk.bad(lo, hi)) for lo, hi in spans]
            good = np.concatenate([values if bad is None else values[~bad] for values, bad in parts]).astype(float)
            if looks_like_degrees(name, good[np.isfinite(good)]):
                yield name


def ends_in_zeros(chunk: Chunk) -> bool:
    """As when room was made for more samples than were written."""
    start, stop = max(0, len(chunk) - _END_SAMPLES), len(chunk)
    if (
        chunk.pointing is not None
        or stop == 0
        or any(chunk.column(name)[start:stop].any() for name in ("theta", "phi", "signal"))
    ):
        return False
    return chunk.bad(start, stop) is None
