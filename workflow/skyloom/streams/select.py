"""Parts of a stream: some detectors, a stretch of a chunk, or the unmasked sky."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, nearest
from skyloom.core.frames import Angles
from skyloom.maps.pixels import in_nested_order, nested_pixels, nside_of
from skyloom.maps.skymap import SkyMap, as_map
from skyloom.streams.columns import Column, Computed
from skyloom.streams.model import Chunk, Stream


def flag_also(chunk: Chunk, unwanted: Callable[[int, int], Array]) -> Chunk:
    def flags(start: int, stop: int) -> Array:
        bad = chunk.bad(start, stop)
        return unwanted(start, stop) if bad is None else bad | unwanted(start, stop)

    return replace(chunk, flags=Computed(len(chunk), flags))


def select_detectors(stream: Stream, names: Sequence[str]) -> Stream:
    for name in set(names) - set(stream.detectors):
        raise Refusal(f"{stream}: there is no detector {name!r}; {nearest(name, stream.detectors)}")
    return replace(stream, chunks=[chunk for chunk in stream.chunks if not names or chunk.detector in names])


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

    start_s = None if chunk.start_s is None else chunk.start_s + first / chunk.sample_rate_hz
    return replace(chunk, **chunk.columns_changed(part), pointing=pointing, name=name, start_s=start_s)
