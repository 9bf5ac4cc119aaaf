"""The data with their gaps filled."""

import numpy as np

from skyloom.core.arrays import Array
from skyloom.mapmaking.sharing.tiling import LONGEST_BRIDGED_GAP, Tile
from skyloom.streams.model import Chunk


def bridged_signal(chunk: Chunk, tile: Tile) -> Array:
    """The signal over a tile and its overlaps, with straight lines across the gaps.

    What fills a gap cannot change the map. But a jump there would swell P^T N^-1 d, and so
    loosen the stopping rule, in proportion to the stream's offset.
    """
    start, stop = tile.span
    bad = chunk.bad(start, stop)
    if bad is None:
        return tile.mirrored(chunk.values("signal", start, stop, None))
    # Read on to the ends of any gap that the span cuts, so that all tiles fill it alike.
    lo = max(tile.segment[0], start - LONGEST_BRIDGED_GAP) if bad[0] and tile.half else start
    hi = min(tile.segment[1], stop + LONGEST_BRIDGED_GAP) if bad[-1] and tile.half else stop
    wide = bad if (lo, hi) == tile.span else np.asarray(chunk.bad(lo, hi))
    signal = chunk.values("signal", lo, hi, wide)
    bridge_gaps(signal, wide, tile)
    return tile.mirrored(signal[start - lo : stop - lo])


def can_bridge(bad: Array, tile: Tile) -> bool:
    """Whether the tile, or each of its circles, has a good sample to draw a line from."""
    return not bad.reshape(1 if tile.half else tile.rows, -1).all(axis=1).any()


def bridge_gaps(signal: Array, bad: Array, tile: Tile) -> None:
    width = len(signal) if tile.half else tile.step  # each circle has an offset of its own
    for values, missing in zip(signal.reshape(-1, width), bad.reshape(-1, width), strict=True):
        if missing.any():
            values[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), values[~missing])
