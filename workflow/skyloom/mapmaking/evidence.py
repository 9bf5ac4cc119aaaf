"""What the residual of a solve says about the solve, judged on a part of the tiles.

If the model is right, the residual of GLS is independent of its map. So it should resemble nothing made from the map:
neither the map's slopes within pixels, nor the map itself in any range of frequencies.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from ducc0.fft import dct

from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.mapmaking.blocks import reciprocal_condition
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.sharing.tiling import Tile, units
from skyloom.mapmaking.signal.gaps import bridge_gaps, can_bridge
from skyloom.mapmaking.signal.nearest import NearestColumns
from skyloom.mapmaking.signal.tile_pointing import TilePointing
from skyloom.maps.pixels import FRACTION_STEPS, pixels_and_fractions
from skyloom.streams.model import Chunk

_OCTAVES = 24
_LONGEST_PIECE = 1 << 16
_SOLVED, _WELL_CONDITIONED = 1e-3, 0.02  # reciprocal condition numbers
_SURE_SIGMAS, _NOTABLE_LOSS = 5, 0.05


@dataclass(frozen=True)
class Evidence:
    """``variance`` is chi-square for each sample, of the residual; ``sky_variance`` the same of the fitted sky.

    ``slope_sigmas`` is how surely the residual follows the map's slopes within pixels; zero unless that was asked.
    ``sky_kept`` is the map's amplitude over that of an offsets-only map, where it is surely 5% less; else 1.
    """

    variance: float
    sky_variance: float
    slope_sigmas: float
    sky_kept: float
    kept_sigmas: float


def gather_evidence(
    equations: NormalEquations,
    x: Array,
    chunks: Sequence[Chunk],
    tiles: Sequence[Tile],
    *,
    slopes: bool,
    also_fitted: Callable[[Tile], Array | float] = lambda _: 0.0,
) -> Evidence:
    """``also_fitted`` gives any part of the model that P x lacks, over a tile and its overlaps."""
    pointing, team = equations.pointing, equations.unknowns.team

    def of_unit(unit: Sequence[Tile]) -> tuple[Array, Array]:
        totals, bands = np.zeros(5), np.zeros((2, 3, _OCTAVES))
        modes = [found for tile in unit if (found := transforms(tile)) is not None]
        if not modes:
            return totals, bands
        stacked, blocks = modes[0] if len(modes) == 1 else np.concatenate(modes, axis=1), equations.weights.blocks
        own, length = stacked[0], stacked.shape[2]
        white = np.concatenate([np.resize(equations.weights.white[tile], modes[0].shape[1]) for tile in unit])
        block = blocks[unit[0].block] if blocks and unit[0].block is not None else None
        if block:
            own = own.copy()
            block.take_out_modes([own], weighted=False)
            inverse = block.inverse
        else:
            inverse = white[:, None] * equations.weights.filters[unit[0]].at(np.arange(length) / (2 * length))
        _add_products(totals, bands, stacked, own, inverse, white, block is not None)
        return totals, bands

    def transforms(tile: Tile) -> Array | None:
        """Of the residual, the sky and perhaps its slopes, in pieces of one length."""
        rows = pointing.of(tile)
        bad = pointing.is_flagged(rows.places[tile.core])
        stacked = np.empty((2 + slopes, len(tile)))
        if slopes:
            stacked[2] = _within_pixels(tile, rows, pointing.nside, gradients)[tile.core]
        stacked[0] = (equations.residual(x, chunks, tile, rows) - also_fitted(tile))[tile.core]
        stacked[1] = equations.fitted(x, tile, rows.without_templates())[tile.core]
        if can_bridge(bad, tile):
            for values in stacked[1:]:
                bridge_gaps(values, bad, tile)
        elif tile.block is None:
            return None
        else:
            stacked[1:] = 0
        length = min(len(tile), _LONGEST_PIECE) if tile.half else tile.step
        pieces = stacked[:, : len(tile) // length * length].reshape(len(stacked), -1, length)
        return np.ascontiguousarray(dct(pieces, 2, (2,), 1, out=pieces))

    gradients = _gradients(equations, x) if slopes else x
    with team.together():
        parts = team.map(of_unit, units(tiles))
    count, residual, sky, overlap, scatter = team.sum(sum((part[0] for part in parts), np.zeros(5))).tolist()
    kept, sigmas = _sky_kept(team.sum(sum((part[1] for part in parts), np.zeros((2, 3, _OCTAVES)))))
    return Evidence(residual / max(count, 1), sky / max(count, 1), overlap / (scatter or 1) ** 0.5, kept, sigmas)


def _sky_kept(bands: Array) -> tuple[float, float]:
    """Regress the data on the scanned map, with white weights above some frequency and none below it.

    That is the amplitude of the map in an offsets-only map, whose baselines are as long as that frequency says. The
    variance comes from the products themselves, so it does not rest on the noise model.
    """
    norm, overlap, scatter = np.moveaxis(np.cumsum(bands, axis=2), 1, 0)
    error = np.sqrt(np.maximum(scatter, 1e-300))
    # The few lowest modes rule those sums. The octaves just above them, each in its own sigmas, tell more surely.
    each = np.pad(bands[:, 1] / np.sqrt(np.maximum(bands[:, 2], 1e-300)), [(0, 0), (2, 0)])
    three = (each[:, 2:] + each[:, 1:-1] + each[:, :-2]) / np.sqrt(3)
    sigmas = np.maximum(overlap / error, np.maximum(three, each[:, 2:]))
    surely_lost = np.where(sigmas > _SURE_SIGMAS, overlap - 2.5 * error, 0) / np.maximum(norm, 1e-300)
    best = np.unravel_index(np.argmax(surely_lost), norm.shape)
    if surely_lost[best] < _NOTABLE_LOSS:
        return 1.0, 0.0
    return float(norm[best] / (norm[best] + overlap[best])), float(sigmas[best])


@kernel
def _add_products(
    totals: Array, bands: Array, modes: Array, own: Array, inverse: Array, white: Array, together: bool
) -> None:
    """``modes`` are what ``transforms`` gives, and ``own`` is the residual less any shared noise.

    ``totals`` gets the count, the residual's and the sky's chi-square, the overlap with the slopes, and its variance.
    ``bands[kind, :, octave]`` gets the sky's power, its overlap with the residual, and that overlap's variance.
    Octave 0 is the highest. Kind 0 has the white weights, and kind 1 none: a detector whose weight is wrong shows
    only then. Rows that share noise err ``together``, so their products are summed before squaring.
    """
    rows, length = own.shape
    overlaps = np.zeros((2, length))
    for row in range(rows):
        octave, lower_edge = 0, length / 2
        for k in range(length - 1, 0, -1):
            if k < lower_edge:
                octave, lower_edge = octave + 1, lower_edge / 2
            residual, sky = modes[0, row, k], modes[1, row, k]
            product = inverse[row, k] * own[row, k] * modes[2, row, k] if len(modes) > 2 else 0.0
            totals[0] += 1
            totals[1] += inverse[row, k] * own[row, k] ** 2
            totals[2] += inverse[row, k] * sky**2
            totals[3] += product
            totals[4] += product**2
            for kind, weight in enumerate((white[row], 1.0)):
                bands[kind, 0, octave] += weight * sky**2
                overlaps[kind, k] += weight * sky * residual
                if row == rows - 1 or not together:
                    bands[kind, 1, octave] += overlaps[kind, k]
                    bands[kind, 2, octave] += overlaps[kind, k] ** 2
                    overlaps[kind, k] = 0


def _gradients(equations: NormalEquations, x: Array) -> Array:
    """The map's change a pixel along each side, in vectors like ``x``, from the squares of four NESTED pixels."""
    gradients = np.zeros((2, len(x)), np.float32)
    if equations.pointing.nside > 1:
        own = equations.pointing.solves_for_pixels
        rcond = equations.rcond if own else reciprocal_condition(equations.sky_blocks)
        # Where the scan has few angles, the better part of its pixels must do.
        solved = rcond[equations.unknowns.owned_pixels & (rcond >= _SOLVED)]
        total, count = equations.unknowns.team.sum([solved.sum(), len(solved)])
        usable = rcond >= np.clip(0.5 * total / max(count, 1), _SOLVED, _WELL_CONDITIONED)
        _square_gradients(gradients, equations.unknowns.maps(x), usable)
    return gradients


@kernel
def _square_gradients(gradients: Array, maps: Array, usable: Array) -> None:
    stokes = maps.shape[1]
    for first in range(0, len(maps), 4):
        for side in range(2):
            along, across = 1 << side, 2 >> side  # a NESTED number's lowest bit is x, and the next is y
            near, far = usable[first] and usable[first + along], usable[first + across] and usable[first + 3]
            for s in range(stokes if near or far else 0):
                change = (maps[first + along, s] - maps[first, s]) * near
                change += (maps[first + 3, s] - maps[first + across, s]) * far
                for pixel in range(first, first + 4):
                    gradients[side, pixel * stokes + s] = change / (2 if near and far else 1)


def _within_pixels(tile: Tile, rows: TilePointing, nside: int, gradients: Array) -> Array:
    """What those gradients would add to each sample."""
    chunk, nearest = tile.chunk, rows._replace(sky=[NearestColumns(rows.places, rows.response)], templates=[])
    fractions = tile.mirrored(pixels_and_fractions(nside, chunk.angles(*tile.span, chunk.bad(*tile.span)))[1])
    added = np.zeros(len(fractions))
    for side, gradient in enumerate(gradients):
        added += (fractions[:, side] / FRACTION_STEPS - 0.5) * nearest.samples(gradient)
    return added
