"""Measure how strongly N^-1 responds to a sky, on a few of the tiles."""

import numpy as np

from skyloom.core.arrays import Array
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.sharing.tiling import units

_ENOUGH_SAMPLES = 1 << 18


def random_signs(keys: Array) -> Array:
    """+1 or -1 for each key, alike on all ranks: the top bit of a multiplicative hash."""
    mixed = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return np.where(mixed >> np.uint64(63), 1.0, -1.0)


def response_to(equations: NormalEquations, x: Array) -> float:
    """x^T Sigma x, over what it would be under the white noise alone. All ranks must ask together."""
    pointing, weights, sums = equations.pointing, equations.weights, np.zeros(2)
    stride = max(1, equations.samples // _ENOUGH_SAMPLES)
    for unit in units(pointing.tiles):
        if not weights.blocks or unit[0].block is None or unit[0].block % stride:
            continue
        samples = np.array([pointing.of(tile).samples(x) for tile in unit])
        weighed = samples.copy()
        weights.blocks[unit[0].block].weigh([weighed])
        white = np.concatenate([weights.white[tile] for tile in unit])
        sums += np.vdot(samples, weighed), white @ np.einsum("ij,ij->i", samples, samples)
    filtered, unfiltered = pointing.team.sum(sums)
    return filtered / unfiltered if unfiltered else 1.0
