"""Look for sky in the residual without the help of the map, which may have lost all of it.

The early data's residual is binned, and scanned as the late data were. If the map holds the sky, that is unlike the
late residual, or even opposed to it. If the two agree, what they share is sky that the map has lost.
"""

from collections.abc import Sequence

import numpy as np
from ducc0.fft import dct

from skyloom.core.arrays import Array, true_runs
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.sharing.tiling import Tile, units
from skyloom.mapmaking.signal.gaps import bridge_gaps, can_bridge
from skyloom.streams.model import Chunk

_OCTAVES, _LONGEST_PIECE = 17, 1 << 16
# The most that is kept, and the fewest sigmas. Smaller losses show more surely against the map itself.
_LOSSES = ((0.7, 5.0), (0.2, 4.0))
# Where the early data saw little of a tile's sky, both series are mostly straight lines between the same few samples.
_MOST_UNSEEN = 0.5
_LONG_GAP = 8


def sky_left(
    equations: NormalEquations, x: Array, chunks: Sequence[Chunk], early: Sequence[Tile], late: Sequence[Tile]
) -> tuple[float, float]:
    """The share of the sky's amplitude that the map holds, and how surely the rest is there; or 1 and 0."""
    pointing, team, count = equations.pointing, equations.unknowns.team, len(equations.unknowns.pixels)

    def seen(tile: Tile) -> tuple[Array, Array, Array]:
        """The residual less its offsets, each sample's pixel, and which are flagged."""
        rows = pointing.of(tile)
        residual = equations.residual(x, chunks, tile, rows)[tile.core]
        bad = pointing.is_flagged(places := rows.places[tile.core])
        return _less_levels(residual, bad, tile), places * ~bad // pointing.stokes, bad

    def products(unit: Sequence[Tile]) -> Array:
        """By octave: the late residual times the early one, the map's power, the products' roots, their variance."""
        length = min(len(unit[0]), _LONGEST_PIECE) if unit[0].half else unit[0].step
        terms = np.zeros((2, len(unit[0]) // length, length))  # a block's detectors err together, so they are summed
        for tile in unit:
            residual, pixels, bad = seen(tile)
            unseen = np.isnan(early_residual := binned[pixels]) & ~bad
            if unseen.sum() > _MOST_UNSEEN * (~bad).sum():
                continue
            fitted = equations.fitted(x, tile, pointing.of(tile).without_templates())
            series = np.array([residual, early_residual, fitted[tile.core]])
            bad |= unseen
            if can_bridge(bad, tile):
                for values in series:
                    bridge_gaps(values, bad, tile)
                own, other, sky = dct(series[:, : terms[0].size].reshape(3, -1, length), 2, (2,), 1)
                terms += equations.weights.white[tile].mean() * np.array([own * other, sky**2])
        octaves = np.log2(length / np.arange(1, length)).astype(int)
        # In the roots, the few scans across a bright source do not drown one another.
        parts = terms[0], terms[1], np.sign(terms[0]) * np.sqrt(np.abs(terms[0])), np.abs(terms[0])
        return np.array([np.bincount(octaves, part.sum(axis=0)[1:], _OCTAVES)[:_OCTAVES] for part in parts])

    if not all(team.sum([len(early), len(late)])):
        return 1.0, 0.0
    sums = np.zeros((count, 2))
    with team.together():
        for tile, (residual, pixels, bad) in zip(early, team.map(seen, early), strict=True):
            weight = equations.weights.white[tile].mean()
            np.add.at(sums[:, 0], pixels[~bad], weight * residual[~bad])
            np.add.at(sums[:, 1], pixels[~bad], weight)
    equations.unknowns.sum_pixels(sums)
    binned = sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], np.nan)
    with team.together():
        bands = sum(team.map(products, units(late)), np.zeros((4, _OCTAVES)))
    lost, held, roots, scatter = team.sum(bands)
    # Slow noise would rule a plain sum, so each octave counts in its own sigmas, alone and with its neighbours.
    each = roots / np.sqrt(np.maximum(scatter, 1e-300))
    best = 1.0, 0.0
    for width in (1, 2, 3, 4):
        sigmas, there, kept = (np.convolve(part, np.ones(width), "valid") for part in (each / width**0.5, lost, held))
        band = int(np.argmax(sigmas))
        if sigmas[band] > best[1] and there[band] > 0:
            share = float(np.sqrt(kept[band]) / (np.sqrt(kept[band]) + np.sqrt(there[band])))
            if any(share < most and sigmas[band] > least for most, least in _LOSSES):
                best = share, float(sigmas[band])
    return best


def _less_levels(residual: Array, bad: Array, tile: Tile) -> Array:
    """Less the mean of each circle, or of each stretch between long gaps, across which the level may jump."""
    gaps = true_runs(bad)
    starts = np.arange(0, len(tile), len(tile) if tile.half else tile.step)
    starts = np.union1d(starts, gaps[np.diff(gaps)[:, 0] >= _LONG_GAP, 0])
    means = np.add.reduceat(residual * ~bad, starts) / np.maximum(np.add.reduceat(~bad, starts, dtype=int), 1)
    return residual - np.repeat(means, np.diff(starts, append=len(tile)))
