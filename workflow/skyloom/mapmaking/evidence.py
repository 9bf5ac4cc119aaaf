"""What the residual of a solve says about the solve, judged on a part of the tiles.

If the model is right, the residual of GLS is independent of its map. So it should resemble nothing made from the map:
neither the map's slopes within pixels, nor the map itself in any range of frequencies.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ducc0.fft import dct

from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.mapmaking.blocks import reciprocal_condition
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.sharing.tiling import Tile, units
from skyloom.mapmaking.signal.gaps import bridge_gaps
from skyloom.mapmaking.signal.nearest import NearestColumns
from skyloom.mapmaking.signal.pointing import TilePointing
from skyloom.maps.pixels import FRACTION_STEPS, pixels_and_fractions
from skyloom.streams.model import Chunk

_OCTAVES = 24
_LONGEST_PIECE = 1 << 16
_WELL_CONDITIONED = 0.02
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
    equations: NormalEquations, x: Array, chunks: Sequence[Chunk], tiles: Sequence[Tile], *, slopes: bool
) -> Evidence:
    pointing, team = equations.pointing, equations.unknowns.team

    def of_unit(unit: Sequence[Tile]) -> list[tuple[Array, Array]]:
        residuals = [equations.residual(x, chunks, tile, pointing.of(tile)) for tile in unit]
        if unit[0].block is None or not equations.weights.blocks:
            return [of_tile(tile, residual, None) for tile, residual in zip(unit, residuals, strict=True)]
        own = equations.weights.blocks[unit[0].block].own_transform(np.array(residuals))
        return list(map(of_tile, unit, residuals, own))

    def of_tile(tile: Tile, residual: Array, own: Array | None) -> tuple[Array, Array]:
        rows = pointing.of(tile)
        bad = pointing.is_flagged(rows.places[tile.core])
        series = [residual, rows.without_templates().samples(x)]
        series += [_within_pixels(tile, rows, pointing.nside, gradients)] if slopes else []
        stacked = np.array([values[tile.core] for values in series])
        totals, bands = np.zeros(5), np.zeros((2, 3, _OCTAVES))
        if bad.reshape(1 if tile.half else tile.rows, -1).all(axis=1).any():
            return totals, bands
        for values in stacked[1:]:
            bridge_gaps(values, bad, tile)
        length = tile.step if tile.chunk.circles else len(tile) if tile.is_whole else min(len(tile), _LONGEST_PIECE)
        modes = dct(stacked[:, : len(tile) // length * length].reshape(len(series), -1, length), 2, (2,), 1)
        response = equations.weights.filters[tile].at(np.arange(length) / (2 * length))
        weights = np.resize(equations.weights.white[tile], modes.shape[1])
        _add_products(totals, bands, modes, modes[0] if own is None else own[None], response, weights)
        return totals, bands

    gradients = _gradients(equations, x) if slopes else x
    with team.together():
        parts = [part for some in team.map(of_unit, units(tiles)) for part in some]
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
def _add_products(totals: Array, bands: Array, modes: Array, own: Array, response: Array, weights: Array) -> None:
    """``modes`` are those of the residual, the sky and perhaps its slopes; ``own`` the residual's less shared noise.

    Band 0 is the highest octave.
    The bands are summed with the white weights, and with none: a detector whose weight is wrong shows only then.
    """
    length = modes.shape[2]
    for row in range(modes.shape[1]):
        octave = 0
        for k in range(length - 1, 0, -1):
            octave += k << (octave + 1) < length
            residual, sky, inverse = modes[0, row, k], modes[1, row, k], weights[row] * response[k]
            product = inverse * own[row, k] * modes[2, row, k] if len(modes) > 2 else 0.0
            totals[0] += 1
            totals[1] += inverse * own[row, k] ** 2
            totals[2] += inverse * sky**2
            totals[3] += product
            totals[4] += product**2
            for kind, weight in enumerate((weights[row], 1.0)):
                bands[kind, 0, octave] += weight * sky**2
                bands[kind, 1, octave] += weight * sky * residual
                bands[kind, 2, octave] += (weight * sky * residual) ** 2


def _gradients(equations: NormalEquations, x: Array) -> Array:
    """The map's change a pixel along each side, in vectors like ``x``, from the squares of four NESTED pixels."""
    gradients = np.zeros((2, len(x)), np.float32)
    if equations.pointing.nside > 1:
        usable = reciprocal_condition(equations.sky_blocks) >= _WELL_CONDITIONED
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
    angles = tile.chunk.angles(*tile.span, tile.chunk.bad(*tile.span))
    offsets = tile.mirrored(pixels_and_fractions(nside, angles)[1]).T / FRACTION_STEPS - 0.5
    nearest = rows._replace(sky=[NearestColumns(rows.places, rows.response)], templates=[])
    return offsets[0] * nearest.samples(gradients[0]) + offsets[1] * nearest.samples(gradients[1])
