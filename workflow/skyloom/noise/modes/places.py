"""Where detectors lie in the focal plane, as their pointing shows it. Only figures use this."""

from collections.abc import Collection

import numpy as np

from skyloom.core.frames import to_vectors
from skyloom.streams.groups import simultaneous
from skyloom.streams.model import Stream

_SAMPLES_TRIED = 256


def places_deg(stream: Stream, detectors: Collection[str]) -> dict[str, tuple[float, float]]:
    """East and north of their group's centre, at one moment."""
    places: dict[str, tuple[float, float]] = {}
    for group in sorted(simultaneous(stream.chunks), key=len, reverse=True) if detectors else ():
        chunks = [stream.chunks[index] for index in group if stream.chunks[index].detector in detectors]
        if all(chunk.detector in places for chunk in chunks):
            continue
        start = len(chunks[0]) // 2
        stop = min(start + _SAMPLES_TRIED, len(chunks[0]))
        bad = np.array([np.zeros(stop - start, bool) if (b := c.bad(start, stop)) is None else b for c in chunks])
        moment = start + int(np.argmin(bad.sum(axis=0)))
        if not (chunks := [chunk for chunk, own in zip(chunks, bad, strict=True) if not own[moment - start]]):
            continue
        vectors = np.hstack([to_vectors(chunk.angles(moment, moment + 1))[0] for chunk in chunks])
        x, y, z = vectors.mean(axis=1)
        east = np.array([-np.sin(np.arctan2(y, x)), np.cos(np.arctan2(y, x)), 0])
        offsets = np.degrees(np.arcsin(np.array([east, np.cross([x, y, z], east)]) @ vectors))
        places = {chunk.detector: (a, b) for chunk, (a, b) in zip(chunks, offsets.T.tolist(), strict=True)} | places
    return places
