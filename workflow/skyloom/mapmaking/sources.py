"""Find bright sources whose samples the form of P cannot describe.

A source stands out in the map, and leaves more residual than noise would. Neither sign is enough alone: a sky that
is constant in pixels can be as bright as it likes, and a wrong noise model makes residuals large everywhere.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skyloom.core.arrays import Array, chi_square_sigmas, robust_rms
from skyloom.core.compiled import kernel
from skyloom.core.errors import Refusal
from skyloom.core.parallel import Team
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.sharing.rows import Fill, filled_from
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.sharing.unknowns import Unknowns, submap_pixels
from skyloom.maps.pixels import in_nested_order, with_neighbours
from skyloom.maps.skymap import SkyMap, as_map
from skyloom.streams.model import Chunk, Stream

_STANDS_OUT = 6.0  # times the typical contrast, and times its white noise
_SURE_SIGMAS, _LEAST_EXCESS = 5.0, 0.3  # of the residual's power over the noise's
_BINS_AN_OCTAVE, _OCTAVES = 8, 512


def masked_sources(mask: SkyMap | None, stream: Stream, nside: int) -> Array:
    """The sorted NESTED pixels that a mask cuts, wholly or in part."""
    if mask is None:
        return np.zeros(0, int)
    from skyloom.maps.resample import mask_weights  # healpy is slow to import

    mask = as_map(mask, "source_mask")
    own, values = min(mask.nside, nside), mask.columns["values"]
    # A taper would otherwise be averaged over the map's pixels, and a small hole in it lost.
    mask = replace(mask, columns={"values": np.where((values > 0) & (values < 1), values >= 0.5, values)})
    cut = np.flatnonzero(in_nested_order(mask_weights(mask, own, stream.frame)) < 0.5)
    if len(cut) > 6 * own**2:
        raise Refusal(f"{mask.source}: 'source_mask' cuts most of the sky; give 0 on the sources and 1 everywhere else")
    return submap_pixels(cut, 2 * ((nside // own).bit_length() - 1))


def find_sources(equations: NormalEquations, x: Array, in_pixels: Array, chunks: Sequence[Chunk]) -> Array:
    """The sorted NESTED pixels of the sources: those that the pointing knows already, and any new ones."""
    unknowns, nside, known = equations.unknowns, equations.pointing.nside, equations.pointing.sources
    bright = bright_pixels(equations, in_pixels)
    if not bright.size:
        return known
    places = unknowns.places_of(bright)
    places = places[places >= 0]
    count, power = _residual_power(equations, x, chunks)[places].T
    ratio = power / np.maximum(count, 1)
    misfit = (ratio > 1 + _LEAST_EXCESS) & (chi_square_sigmas(ratio, count) > _SURE_SIGMAS)
    found = _joined(unknowns.team, unknowns.pixels[places[misfit]])
    return np.union1d(known, with_neighbours(nside, found))


def bright_pixels(equations: NormalEquations, in_pixels: Array) -> Array:
    """The sorted NESTED pixels that stand out in a map or are known sources, with a margin of two pixels."""
    pointing = equations.pointing
    bright = np.union1d(pointing.sources, _joined(pointing.team, _standing_out(equations, in_pixels)))
    return with_neighbours(pointing.nside, with_neighbours(pointing.nside, bright))


def usual_contrast(equations: NormalEquations, x: Array, share: float) -> float:
    """The change in intensity within a square of four pixels that this share of the squares stay below."""
    unknowns = equations.unknowns
    if equations.pointing.nside == 1:
        return 0.0
    return _quantile(unknowns, _contrasts(unknowns.maps(x), equations.sky_blocks)[0], share)


def _quantile(unknowns: Unknowns, contrast: Array, share: float) -> float:
    """It comes from a histogram, which is the same on any number of ranks."""
    seen = contrast[unknowns.owned_pixels[::4] & (contrast > 0)]
    bins = np.clip((np.log2(seen) + _OCTAVES / 2) * _BINS_AN_OCTAVE, 0, _OCTAVES * _BINS_AN_OCTAVE - 1).astype(int)
    below = np.cumsum(unknowns.team.sum(np.bincount(bins, minlength=_OCTAVES * _BINS_AN_OCTAVE)))
    return float(2 ** (np.searchsorted(below, share * below[-1]) / _BINS_AN_OCTAVE - _OCTAVES / 2))


def _joined(team: Team, pixels: Array) -> Array:
    return np.unique(np.concatenate(team.gather(pixels)))


def _standing_out(equations: NormalEquations, in_pixels: Array) -> Array:
    """The pixels of those squares of four in which the intensity changes far more than elsewhere."""
    unknowns = equations.unknowns
    if equations.pointing.nside == 1:
        return np.zeros(0, int)
    contrast, sigmas = _contrasts(unknowns.maps(in_pixels), equations.white_blocks)
    typical = _quantile(unknowns, contrast, 0.5)
    squares = np.flatnonzero((contrast > _STANDS_OUT * typical) & (sigmas > _STANDS_OUT))
    return unknowns.pixels[submap_pixels(squares, 2)]


@kernel
def _contrasts(maps: Array, blocks: Array) -> tuple[Array, Array]:
    """For each square of four NESTED pixels, the largest difference in I, and that over its white noise."""
    contrast, sigmas = np.zeros(len(maps) // 4), np.zeros(len(maps) // 4)
    for square in range(len(contrast)):
        low = high = -1
        for pixel in range(4 * square, 4 * square + 4):
            if blocks[pixel, 0] > 0:
                low = pixel if low < 0 or maps[pixel, 0] < maps[low, 0] else low
                high = pixel if high < 0 or maps[pixel, 0] > maps[high, 0] else high
        if low >= 0:
            contrast[square] = maps[high, 0] - maps[low, 0]
            sigmas[square] = contrast[square] / np.sqrt(1 / blocks[low, 0] + 1 / blocks[high, 0])
    return contrast, sigmas


def _residual_power(equations: NormalEquations, x: Array, chunks: Sequence[Chunk]) -> Array:
    """For each pixel, its samples and the sum of their squared N^-1 (d - P x), in units of what is usual."""
    pointing, weights = equations.pointing, equations.weights

    def add(tiles: Sequence[Tile], sums: Array) -> None:
        def residual(tile: Tile) -> Fill:
            return filled_from(equations.residual(x, chunks, tile, pointing.of(tile)))

        for tile, row, rows, scales in weights.weigh(tiles, residual, np.float64):
            filtered = np.moveaxis(rows, 2, 1).reshape(-1, tile.fft_length)[:, tile.half :][:, : tile.step]
            places = pointing.of(tile).places[tile.core][row * tile.step :][: filtered.size]
            whitened = filtered * (scales / np.sqrt(weights.white[tile][row:]))[: len(filtered), None]
            good = ~pointing.is_flagged(places)
            values, pixels = whitened.ravel()[: len(places)][good], places[good] // pointing.stokes
            if values.size:
                expected = np.sqrt(weights.filters[tile].mean)
                usual = max(expected, robust_rms(values))
                np.add.at(sums[:, 0], pixels, 1.0)
                np.add.at(sums[:, 1], pixels, (values / usual) ** 2)

    sums = pointing.accumulate_shares(add, (len(equations.unknowns.pixels), 2))
    equations.unknowns.sum_pixels(sums)
    return sums
