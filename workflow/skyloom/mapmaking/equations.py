"""The normal equations (P^T N^-1 P) m = P^T N^-1 d of Natoli et al. (2001)."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from skyloom.arrays import Array
from skyloom.mapmaking import kernels
from skyloom.mapmaking.fft import convolver
from skyloom.mapmaking.filter import noise_filter
from skyloom.mapmaking.pointing import Pointing, TilePointing
from skyloom.mapmaking.tiling import LONGEST_BRIDGED_GAP, Tile
from skyloom.noise.model import NoiseModel
from skyloom.streams.model import Chunk

LARGE_SAMPLES = 1 << 22  # from here on, tuned FFT plans and single precision repay their cost

Fill = Callable[[Array, int, int], None]


class NormalEquations:
    """``models`` gives the noise of each chunk, by its index in the stream."""

    def __init__(self, pointing: Pointing, models: Mapping[int, NoiseModel]) -> None:
        self.pointing, self.unknowns = pointing, pointing.unknowns
        self.samples = int(pointing.team.sum(sum(map(len, pointing.tiles))))
        self.filters, self.weights = {}, {}
        transformed: Counter[int] = Counter()
        for tile in pointing.tiles:
            transformed[tile.fft_length] += len(tile) * pointing.team.size
            model, rate_hz = models[tile.chunk_index], tile.chunk.sample_rate_hz
            self.filters[tile] = noise_filter(model, rate_hz, tile.half, tile.fft_length)
            self.weights[tile] = tile.turns() / (model.net**2 * rate_hz)
        self._common = {length for length, samples in transformed.items() if samples >= LARGE_SAMPLES}

    def apply(self, x: Array, dtype: type = np.float64, *, filtered: bool = True) -> Array:
        """Sigma x = P^T N^-1 P x, with FFTs in ``dtype``. Unfiltered, N is white."""
        x = x.astype(dtype, copy=False)

        def unrolled(_: Tile, pointing: TilePointing) -> Fill:
            return lambda rows, first, step: pointing.unroll(rows, x, first, step)

        return self._weigh_and_project(unrolled, dtype, filtered)

    def right_hand_side(self, chunks: Sequence[Chunk], *, filtered: bool = True) -> Array:
        """P^T N^-1 d for the signal of ``chunks``, which must have this pointing and these flags."""

        def data(tile: Tile, _: TilePointing) -> Fill:
            chunk = chunks[tile.chunk_index]
            signal = bridged_signal(chunk, tile)
            if filtered:  # the filter is blind to an offset, but its rounding errors are not
                by_circle = signal.reshape(1 if tile.half else tile.rows, -1)
                signal = (by_circle - by_circle[:, :1]).ravel()
            return lambda rows, first, step: kernels.copy_samples(rows, signal, first, step)

        return self._weigh_and_project(data, np.float64, filtered)

    def _weigh_and_project(self, source: Callable[[Tile, TilePointing], Fill], dtype: type, filtered: bool) -> Array:
        def add(tile: Tile, out: Array) -> None:
            pointing = self.pointing.of(tile)
            fill = source(tile, pointing)
            for row, count in tile.batches:
                tuned = filtered and tile.fft_length in self._common and (count > 1 or tile.rows == 1)
                work = convolver(count, tile.fft_length, dtype, tuned, paired=True)
                fill(work.buffer, row * tile.step, tile.step)
                if filtered:
                    work.convolve(self.filters[tile])
                pointing.project(out, work.buffer, self.weights[tile][row:], row * tile.step, tile.step, tile.half)

        return self.unknowns.sum(self.pointing.accumulate(add, self.unknowns.size))

    @property
    def step_precision(self) -> type:
        return np.float32 if self.samples >= LARGE_SAMPLES else np.float64

    @cached_property
    def _pixel_sums(self) -> Array:
        def add(tile: Tile, sums: Array) -> None:
            index, response, _ = self.pointing.of(tile)
            kernels.accumulate_blocks(sums, self.weights[tile], index[tile.core], response[tile.core], tile.step)

        sums = self.pointing.accumulate(add, (len(self.unknowns.pixels), 2 if self.unknowns.stokes == 1 else 7))
        self.unknowns.sum_pixels(sums)
        return sums

    @property
    def hits(self) -> Array:
        return self._pixel_sums[:, 0]

    @property
    def white_blocks(self) -> Array:
        """Each pixel's P^T P weighted by the white noise: II, or II, IQ, IU, QQ, QU, UU."""
        return self._pixel_sums[:, 1:]

    def mean_response(self, of_tile: Callable[[Tile], float]) -> float:
        """A property of the filters, averaged over the stream by weight."""
        weights = {tile: self.weights[tile].mean() * len(tile) for tile in self.pointing.tiles}
        total, norm = self.pointing.team.sum([sum(w * of_tile(t) for t, w in weights.items()), sum(weights.values())])
        return total / norm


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


def bridge_gaps(signal: Array, bad: Array, tile: Tile) -> None:
    width = len(signal) if tile.half else tile.step  # each circle has an offset of its own
    for values, missing in zip(signal.reshape(-1, width), bad.reshape(-1, width), strict=True):
        if missing.any():
            values[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), values[~missing])
