"""Make up for the overlap of neighbouring bilinear nodes, which share their samples.

Summed weights suit a smooth pattern on the nodes, but samples see a chequered one only a ninth as well. With A the
white P^T P of samples spread evenly over each pixel, scaled to a largest eigenvalue of 1, a short polynomial in
1 - A stands in for its inverse. Under mild noise that nearly halves the iterations, at the cost of no pass.
"""

from typing import cast

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.mapmaking.blocks import BlockSolver
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.signal.bilinear import Bilinear

_STRENGTH = 5.0  # 1 + 5 (1 - a)^2 is within a factor 1.9 of 1 / a, from a = 1/9 to 1


class Overlap:
    """``boost`` multiplies the correction, for each node and Stokes parameter or for all."""

    def __init__(self, equations: NormalEquations, boost: Array) -> None:
        self._root_boost = np.sqrt(_STRENGTH * boost)
        unknowns = self._unknowns = equations.unknowns
        form = cast(Bilinear, equations.pointing.form)
        self._nodes, self._blocks = form.corners // np.uint32(unknowns.stokes), BlockSolver(equations.sky_blocks)
        # The ranks that hold all four corners of a pixel share its weight.
        holders = form.has_corners[:, None] * 1.0
        unknowns.sum_pixels(holders)
        self._weights = equations.white_blocks[:, 0] * form.has_corners / np.maximum(holders[:, 0], 1)
        sums = np.zeros((len(self._weights), 1))
        sums[:, 0] = np.bincount(self._nodes.ravel(), np.repeat(self._weights / 4, 4), len(sums))
        unknowns.sum_pixels(sums)
        self._scale = np.divide(1, np.sqrt(sums), out=np.zeros_like(sums), where=sums > 0)

    def add(self, r: Array, z: Array) -> None:
        """z += 5 R^T (1 - A)^2 R r on maps, where R^T R is the inverse of the summed weights."""
        chequered = self._chequered(self._chequered(self._blocks.root(r * self._root_boost)))
        z += self._root_boost * self._blocks.root(chequered, transposed=True)

    def _chequered(self, maps: Array) -> Array:
        """(1 - A) times some maps, which gives nothing for a smooth one."""
        rough = _unevenness(maps * self._scale, self._nodes, self._weights)
        self._unknowns.sum_pixels(rough)
        rough *= self._scale
        return rough


@kernel
def _unevenness(maps: Array, nodes: Array, weights: Array) -> Array:
    """The summed weights less P^T P, times the maps.

    Of a pixel's weight, each corner sums 9/36. P^T P has 4/36 for the corner itself, 2/36 for each of its neighbours,
    and 1/36 for its opposite.
    """
    out = np.zeros_like(maps)
    for pixel in range(len(nodes)):
        a, b, c, d = nodes[pixel, 0], nodes[pixel, 1], nodes[pixel, 2], nodes[pixel, 3]
        weight = weights[pixel] / 36
        for s in range(maps.shape[1]):
            south, east, west, north = maps[a, s], maps[b, s], maps[c, s], maps[d, s]
            out[a, s] += weight * (5 * south - 2 * (east + west) - north)
            out[b, s] += weight * (5 * east - 2 * (south + north) - west)
            out[c, s] += weight * (5 * west - 2 * (south + north) - east)
            out[d, s] += weight * (5 * north - 2 * (east + west) - south)
    return out
