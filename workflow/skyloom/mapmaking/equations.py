"""The normal equations (P^T N^-1 P) m = P^T N^-1 d of Natoli et al. (2001)."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from skyloom.core.arrays import Array
from skyloom.mapmaking.blocks import accumulate_blocks, reciprocal_condition
from skyloom.mapmaking.sharing.bundles import Bundle
from skyloom.mapmaking.sharing.rows import Fill, filled_from
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.signal.gaps import bridged_signal
from skyloom.mapmaking.signal.pointing import Pointing
from skyloom.mapmaking.signal.tile_pointing import TilePointing
from skyloom.mapmaking.weights.form import Weighed, Weights
from skyloom.streams.model import Chunk

Source = Callable[[Tile, TilePointing], Fill]


class NormalEquations:
    """``pointing`` is P, and ``weights`` N^-1. Where ``filtered`` is false, N is only its white part."""

    def __init__(self, pointing: Pointing, weights: Weights) -> None:
        self.pointing, self.weights, self.unknowns = pointing, weights, pointing.unknowns
        self.samples = int(pointing.team.sum(sum(map(len, pointing.tiles))))

    def apply(self, x: Array, dtype: type = np.float64, *, filtered: bool = True) -> Array:
        """Sigma x = P^T N^-1 P x, with FFTs in ``dtype``."""
        x = x.astype(dtype, copy=False)

        def unrolled(_: Tile, pointing: TilePointing) -> Fill:
            return lambda rows, first, step: pointing.unroll(rows, x, first, step)

        return self._weigh_and_project(unrolled, dtype, filtered, shares=self._bundled[0])

    def right_hand_side(self, chunks: Sequence[Chunk], *, filtered: bool = True) -> Array:
        """P^T N^-1 d for the signal of ``chunks``, which must have this pointing and these flags."""

        def data(tile: Tile, _: TilePointing) -> Fill:
            signal = bridged_signal(chunks[tile.chunk_index], tile)
            return filled_from(less_offset(signal, tile) if filtered else signal)

        return self._weigh_and_project(data, np.float64, filtered)

    def fitted(self, x: Array, tile: Tile, pointing: TilePointing) -> Array:
        """P x over a tile and its overlaps."""
        return pointing.samples(x)

    def residual(self, x: Array, chunks: Sequence[Chunk], tile: Tile, pointing: TilePointing) -> Array:
        """d - P x over a tile and its overlaps, less an arbitrary offset."""
        return less_offset(bridged_signal(chunks[tile.chunk_index], tile) - self.fitted(x, tile, pointing), tile)

    def binned_sky(self, x: Array) -> Array:
        """The right-hand side of a binned map of the fitted sky, which is P x less the templates."""

        def sky(_: Tile, pointing: TilePointing) -> Fill:
            return lambda rows, first, step: pointing.without_templates().unroll(rows, x, first, step)

        return self._weigh_and_project(sky, np.float64, False, binning=True)

    def binned_residual(self, x: Array, chunks: Sequence[Chunk], less_map: Array | None) -> Array:
        """The right-hand side of a nearest-pixel GLS map of d - P x, from which a map may first be taken."""

        def residual(tile: Tile, pointing: TilePointing) -> Fill:
            values = self.residual(x, chunks, tile, pointing)
            return filled_from(values if less_map is None else values - self.pointing.binning(tile).samples(less_map))

        return self._weigh_and_project(residual, np.float64, True, binning=True)

    @cached_property
    def _bundled(self) -> tuple[list[Sequence[Tile | Bundle]], dict[Bundle, TilePointing]]:
        """Each thread's share for an iteration, and the rows of P for the bundles in it, which are a second copy."""
        pointing = self.pointing
        whole = sum(len(tile) for tile in pointing.tiles if tile.is_whole) / max(1, sum(map(len, pointing.tiles)))
        if not pointing.has_room(whole * (pointing.sample_bytes + 16)):
            return [], {}
        shares = [self.weights.bundled(tiles) for tiles in pointing.shares]
        bundles = [part for share in shares for part in share if isinstance(part, Bundle)]
        with pointing.team.together():
            return shares, {bundle: pointing.of_bundle(bundle) for bundle in bundles}

    def _weigh_and_project(
        self, source: Source, dtype: type, filtered: bool, binning: bool = False, shares: Sequence[Any] = ()
    ) -> Array:
        def add(tiles: Sequence[Any], out: Array) -> None:
            for pointing, (tile, row, rows, scales) in self._weighed(tiles, source, dtype, filtered, binning):
                pointing.project(out, rows, scales, row * tile.step, tile.step, tile.half)

        return self.unknowns.sum(self.pointing.accumulate_shares(add, self.unknowns.size, shares))

    def _weighed(
        self, tiles: Sequence[Any], source: Source, dtype: type, filtered: bool, binning: bool = False
    ) -> Iterator[tuple[TilePointing, Weighed]]:
        """N^-1 times what ``source`` gives, batch by batch, each with the rows of P to project it by."""
        in_hand: dict[Tile, TilePointing] = {}

        def fill_of(tile: Any) -> Fill:
            pointing = self._bundled[1][tile] if isinstance(tile, Bundle) else self.pointing.of(tile)
            in_hand[tile] = self.pointing.binning(tile) if binning else pointing
            return source(tile, pointing)

        for batch in (self.weights.weigh if filtered else self._white)(tiles, fill_of, dtype):
            is_last = batch.row == batch.tile.batches[-1][0]
            yield in_hand.pop(batch.tile) if is_last else in_hand[batch.tile], batch

    def _white(self, tiles: Sequence[Any], source: Callable[[Any], Fill], dtype: type) -> Iterator[Weighed]:
        for tile in tiles:
            fill = source(tile)
            if isinstance(tile, Bundle):
                fill(samples := np.empty((1, tile.step, 1)), 0, tile.step)
                white = np.concatenate([self.weights.white[part] for part in tile.tiles])
                yield Weighed(tile, 0, samples * np.repeat(white, tile.lengths)[:, None], np.ones(1))
                continue
            for row, count in tile.batches:
                rows: Array = np.empty((count, tile.fft_length, 1), dtype)
                fill(rows, row * tile.step, tile.step)
                yield Weighed(tile, row, rows, self.weights.white[tile][row:])

    @cached_property
    def _pixel_sums(self) -> Array:
        return self._summed_blocks(self.pointing.binning)

    def _summed_blocks(self, rows_of: Callable[[Tile], TilePointing]) -> Array:
        def add(tile: Tile, sums: Array) -> None:
            index, response, *_ = rows_of(tile)
            accumulate_blocks(sums, self.weights.white[tile], index[tile.core], response[tile.core], tile.step)

        sums = self.pointing.accumulate(add, (len(self.unknowns.pixels), 2 if self.unknowns.stokes == 1 else 7))
        self.unknowns.sum_pixels(sums)
        return sums

    @cached_property
    def sky_blocks(self) -> Array:
        """Like ``white_blocks``, but for the sky's unknowns: the weights that the samples give to each, summed."""
        if self.pointing.solves_for_pixels:
            return self.white_blocks
        if self.pointing.form.is_pixelised:
            return self._summed_blocks(self.pointing.of)[:, 1:]
        rows = [self.summed_weights(lambda _: 1.0, s)[:, s:] for s in range(self.unknowns.stokes)]
        return np.ascontiguousarray(np.hstack(rows))

    @cached_property
    def sky_unknowns(self) -> float:
        """How many of them any sample sees. All ranks must ask together."""
        seen = np.count_nonzero(self.sky_blocks[self.unknowns.owned_pixels, 0])
        return float(self.pointing.team.sum(seen)) * self.unknowns.stokes

    def absorbed_share(self, gap_factor: float = 1) -> float:
        """The unknowns for each sample. One that stands for a flagged sample counts ``gap_factor`` times."""
        unknowns = self.unknowns
        pixels = np.minimum(self.hits, unknowns.stokes) @ unknowns.owned_pixels
        return float(unknowns.team.sum(pixels + gap_factor * unknowns.owned[unknowns.gaps].sum())) / self.samples

    @cached_property
    def rcond(self) -> Array:
        """Of each pixel's white block."""
        blocks = self.white_blocks
        return np.concatenate(
            self.pointing.team.in_slices(lambda part: reciprocal_condition(blocks[part]), len(blocks))
        )

    def summed_weights(self, factor: Callable[[Tile], float], stokes: int = 0) -> Array:
        """For each of the sky's unknowns, the white weight times the response to one Stokes parameter, and a factor."""

        def add(tile: Tile, out: Array) -> None:
            pointing = self.pointing.of(tile)
            fill = filled_from(
                pointing.response[:, stokes - 1].astype(float) if stokes else np.ones(tile.padded_length)
            )
            for _, row, rows, scales in self._white([tile], lambda _: fill, np.float64):
                pointing.sky[0].project(out, rows, factor(tile) * scales, row * tile.step, tile.step, tile.half)

        sums = self.unknowns.maps(self.pointing.accumulate(add, self.unknowns.size))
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
        weights = {tile: self.weights.white[tile].mean() * len(tile) for tile in self.pointing.tiles}
        total, norm = self.pointing.team.sum([sum(w * of_tile(t) for t, w in weights.items()), sum(weights.values())])
        return total / norm


def less_offset(samples: Array, tile: Tile) -> Array:
    """The filter is blind to an offset, but its rounding errors are not."""
    by_circle = samples.reshape(1 if tile.half else tile.rows, -1)
    return (by_circle - by_circle[:, :1]).ravel()
