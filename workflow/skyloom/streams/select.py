"""Parts of a stream: detectors, halves of the mission, odd and even periods, unmasked sky."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, nearest
from skyloom.core.frames import Angles
from skyloom.maps.pixels import in_nested_order, nested_pixels, nside_of
from skyloom.maps.skymap import SkyMap, as_map
from skyloom.streams.columns import Column, Computed
from skyloom.streams.model import Chunk, Circles, Stream

Split = Literal["half1", "half2", "odd", "even"]


def flag_also(chunk: Chunk, unwanted: Callable[[int, int], Array]) -> Chunk:
    def flags(start: int, stop: int) -> Array:
        bad = chunk.bad(start, stop)
        return unwanted(start, stop) if bad is None else bad | unwanted(start, stop)

    return replace(chunk, flags=Computed(len(chunk), flags))


def select_detectors(stream: Stream, names: Sequence[str]) -> Stream:
    for name in set(names) - set(stream.detectors):
        raise Refusal(f"{stream}: there is no detector {name!r}; {nearest(name, stream.detectors)}")
    return replace(stream, chunks=[chunk for chunk in stream.chunks if not names or chunk.detector in names])


def select_split(stream: Stream, split: Split) -> Stream:
    """Halves hold equal shares of each detector's time. Without 'period', whole chunks alternate."""
    chunks: list[Chunk | None] = []
    for detector in stream.detectors:
        own = sorted((c for c in stream.chunks if c.detector == detector), key=lambda c: c.start_s or 0)
        if split in ("odd", "even"):
            if len(own) == 1 and own[0].period is None:
                raise Refusal(f"{own[0]}: dataset 'period' is missing; add it, or choose another split")
            chunks += [_keep_parity(chunk, index, split == "odd") for index, chunk in enumerate(own)]
            continue
        durations_s = np.array([len(chunk) / chunk.sample_rate_hz for chunk in own])
        to_middle_s = durations_s.sum() / 2 - (np.cumsum(durations_s) - durations_s)
        chunks += [_keep_half(c, wait_s, split == "half1") for c, wait_s in zip(own, to_middle_s, strict=True)]
    return replace(stream, chunks=[chunk for chunk in chunks if chunk is not None])


def _keep_parity(chunk: Chunk, index: int, odd: bool) -> Chunk | None:
    if chunk.period is None:
        return chunk if index % 2 == odd else None
    if chunk.circles:
        by_circle = (np.reshape(chunk.period[lo:hi], (-1, chunk.grain)) for lo, hi in chunk.slabs())
        periods = np.concatenate([rows.max(axis=1) for rows in by_circle])
        if (kept := np.flatnonzero(periods % 2 == odd)).size:
            return _take_circles(chunk, chunk.circles, kept)
    part = flag_also(chunk, lambda lo, hi: chunk.values("period", lo, hi, chunk.bad(lo, hi)) % 2 != odd)
    return None if part.is_dead() else part


def _take_circles(chunk: Chunk, circles: Circles, kept: Array) -> Chunk:
    """Close up the kept circles. Flagging the others would leave each in a tile of its own, which is slow."""
    length = len(kept) * circles.bins

    def places(start: int, stop: int) -> tuple[int, int, Array]:
        circle, within = np.divmod(np.arange(start, stop), circles.bins)
        source = kept[circle] * circles.bins + within
        return int(source[0]), int(source[-1]) + 1, source - source[0]

    def taken(column: Column) -> Computed:
        def read(start: int, stop: int) -> Array:
            lo, hi, chosen = places(start, stop)
            return column[lo:hi][chosen]

        return Computed(length, read)

    def pointing(start: int, stop: int, polarised: bool) -> Angles:
        lo, hi, chosen = places(start, stop)
        return Angles(
            *(angle[chosen] for angle in chunk.angles(lo, hi, chunk.bad(lo, hi), polarised) if angle is not None)
        )

    columns: dict[str, Any] = {name: taken(column) for name, column in chunk.columns().items() if "/" not in name}
    columns["templates"] = {name: taken(column) for name, column in chunk.templates.items()}
    return replace(chunk, **columns, pointing=pointing, circles=Circles(circles.bins, circles.turns[kept]))


def _keep_half(chunk: Chunk, to_middle_s: float, first: bool) -> Chunk | None:
    middle = round(to_middle_s * chunk.sample_rate_hz / chunk.grain) * chunk.grain
    if not 0 < middle < len(chunk):
        return chunk if (middle > 0) == first else None
    return flag_also(chunk, lambda lo, hi: (np.arange(lo, hi) < middle) != first)


def kept_sky(mask: SkyMap | None, frame: str) -> Array | None:
    """Where a mask is at least one half, as a NESTED boolean map in ``frame``."""
    if mask is None:
        return None
    from skyloom.maps.resample import mask_weights  # healpy is slow to import

    mask = as_map(mask, "mask")
    return in_nested_order(mask_weights(mask, mask.nside, frame)) >= 0.5


def mask_sky(stream: Stream, keep_nested: Array | None) -> Stream:
    """Flag the samples that fall outside what ``kept_sky`` gave for the stream's frame."""
    if keep_nested is None:
        return stream
    nside = nside_of(keep_nested)

    def change(chunk: Chunk) -> Chunk:
        return flag_also(
            chunk,
            lambda lo, hi: ~keep_nested[nested_pixels(nside, chunk.angles(lo, hi, chunk.bad(lo, hi), False))],
        )

    return stream.with_chunks(change)


def piece_of(chunk: Chunk, name: str, first: int, last: int) -> Chunk:
    """Samples ``first:last`` as a chunk of their own."""

    def part(column: Column) -> Computed:
        return Computed(last - first, lambda start, stop: column[first + start : first + stop])

    def pointing(start: int, stop: int, polarised: bool) -> Angles:
        return chunk.angles(first + start, first + stop, chunk.bad(first + start, first + stop), polarised)

    columns: dict[str, Any] = {key: part(column) for key, column in chunk.columns().items() if "/" not in key}
    columns["templates"] = {key: part(column) for key, column in chunk.templates.items()}
    start_s = None if chunk.start_s is None else chunk.start_s + first / chunk.sample_rate_hz
    return replace(chunk, **columns, pointing=pointing, name=name, start_s=start_s)
