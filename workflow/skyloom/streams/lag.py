"""A view of a stream in which the detectors' time constants are undone."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.instrument.lag import REACH, lagged, memory_samples, smoothly_filled, unlagged
from skyloom.streams.columns import Computed
from skyloom.streams.model import Chunk, Stream


def without_lag(stream: Stream) -> Stream:
    """The signal and the templates as an instant detector would give them. The noise models follow."""
    return stream.with_chunks(_undone) if any(chunk.time_constant_s for chunk in stream.chunks) else stream


def _undone(chunk: Chunk) -> Chunk:
    if not chunk.time_constant_s:
        return chunk
    if chunk.circles:
        raise Refusal(f"{chunk}: 'time_constant_s' cannot be undone on averaged circles; set it before averaging")

    def undone(name: str) -> Computed:
        def read(start: int, stop: int) -> Array:
            # Twice the reach, so that a gap at the edge is filled as it is for the next slice.
            values = _around(
                chunk, lambda lo, hi: chunk.values(name, lo, hi, chunk.bad(lo, hi)), start, stop, 2 * REACH
            )
            return unlagged(values, chunk.time_constant_s * chunk.sample_rate_hz)[REACH:-REACH]

        return Computed(len(chunk), read)

    return replace(
        chunk,
        signal=undone("signal"),
        templates={name: undone(f"templates/{name}") for name in chunk.templates},
        time_constant_s=0.0,
        undone_time_constant_s=chunk.time_constant_s,
    )


def as_recorded(chunk: Chunk, instant: Callable[[int, int], Array], start: int, stop: int) -> Array:
    """What the chunk's detector makes of the signal ``instant(start, stop)``."""
    if not chunk.time_constant_s:
        return instant(start, stop)
    tau = chunk.time_constant_s * chunk.sample_rate_hz
    margin = memory_samples(tau)
    return lagged(_around(chunk, instant, start, stop, margin), tau)[margin:-margin]


def _around(chunk: Chunk, read: Callable[[int, int], Array], start: int, stop: int, margin: int) -> Array:
    """A slice with ``margin`` more samples at each end. Those that are flagged, or beyond the chunk, are filled."""
    lo, hi = max(start - margin, 0), min(stop + margin, len(chunk))
    beyond, bad = (lo - start + margin, stop + margin - hi), chunk.bad(lo, hi)
    values = np.pad(read(lo, hi), beyond)
    missing = np.pad(np.zeros(hi - lo, bool) if bad is None else bad, beyond, constant_values=True)
    return smoothly_filled(values, missing) if missing.any() else values
