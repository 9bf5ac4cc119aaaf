"""Solve exactly, under white noise, for the bilinear nodes at the ragged edge of the observed sky.

Samples only graze those nodes, or see them at too few angles, so mixtures of them are measured ever more weakly.
Left to the diagonal, they take hundreds of iterations.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from skyloom.core.arrays import Array, positions_in
from skyloom.core.parallel import split_evenly
from skyloom.mapmaking.blocks import reciprocal_condition
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.signal.bilinear import BilinearColumns
from skyloom.maps.corners import corner_weights
from skyloom.maps.pixels import with_neighbours

_WEAK = 0.25  # of the typical weight
_MOST_WEAK_UNKNOWNS = 15_000  # so that factorising takes a fraction of a second
_FLOOR = 1e-7
_GROUP_SAMPLES = 1 << 20


class Fringe:
    """Every rank factorises the same small matrix."""

    def __init__(self, equations: NormalEquations) -> None:
        unknowns = self._unknowns = equations.unknowns
        nodes, typical = _fringe_nodes(equations)
        stokes, self._size = unknowns.stokes, len(nodes) * unknowns.stokes
        numbers = np.where(equations.sky_blocks[:, 0] > 0, positions_in(nodes, unknowns.pixels), -1)
        self._held = np.flatnonzero(numbers >= 0)
        self._numbers, self._owned = numbers[self._held], unknowns.owned_pixels[self._held, None]
        touching: list[Array] = []  # the pixels that have such a corner

        def products(tile: Tile) -> sparse.csr_array:
            columns = cast(BilinearColumns, equations.pointing.of(tile).sky[0])
            if not touching:
                touching.append(np.append((numbers[columns.corners // stokes] >= 0).any(axis=1), False))
            pixels = np.minimum(columns.places[tile.core] // stokes, len(unknowns.pixels))  # a gap gets the False
            chosen = np.flatnonzero(touching[0][pixels])
            corners = numbers[columns.corners[pixels[chosen]] // stokes]
            shares = corner_weights(columns.fractions[tile.core][chosen]) * (corners >= 0)
            response = (
                np.c_[np.ones(len(chosen)), columns.response[tile.core][chosen]] if stokes == 3 else np.ones((1, 1))
            )
            values = shares[:, :, None] * response[:, None, :]
            values *= np.sqrt(equations.weights.white[tile])[chosen // tile.step, None, None]
            places = corners.clip(0)[:, :, None] * stokes + np.arange(stokes)
            starts = np.arange(len(chosen) + 1) * 4 * stokes
            return sparse.csr_array((values.ravel(), places.ravel(), starts), (len(chosen), self._size))

        def of_share(tiles: Sequence[Tile]) -> sparse.csr_array:
            total = sparse.csr_array((self._size, self._size))
            for some in split_evenly(tiles, list(map(len, tiles)), 1 + sum(map(len, tiles)) // _GROUP_SAMPLES):
                if some:
                    rows = sparse.vstack(list(map(products, some)), "csr")
                    total += rows.T @ rows
            return total

        if self._size:
            with unknowns.team.together():
                mine = sum(unknowns.team.map(of_share, equations.pointing.shares))
            matrix = sum(unknowns.team.gather(mine)) + _FLOOR * typical * sparse.eye_array(self._size)
            options = {"SymmetricMode": True}
            self._factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)

    def add(self, r: Array, z: Array, scale: Array) -> None:
        """On maps. ``scale`` is one over the root of N^-1's response at the pixel scale."""
        if self._size:
            scale = np.broadcast_to(scale, r.shape)[self._held]
            mine = np.zeros((self._size // r.shape[1], r.shape[1]))
            mine[self._numbers] = r[self._held] * scale * self._owned
            solved = self._factors.solve(self._unknowns.team.sum(mine).ravel())
            z[self._held] += scale * solved.reshape(mine.shape)[self._numbers]


def _fringe_nodes(equations: NormalEquations) -> tuple[Array, float]:
    """The sorted NESTED numbers of the weak nodes and their neighbours, and the typical weight of a node."""
    unknowns, blocks = equations.unknowns, equations.sky_blocks
    team, seen = unknowns.team, np.flatnonzero((blocks[:, 0] > 0) & unknowns.owned_pixels)
    weights = blocks[seen, 0] * reciprocal_condition(blocks)[seen]
    total, count = team.sum([np.sqrt(weights).sum(), len(seen)])
    typical = (total / count) ** 2
    limits = _WEAK * typical / 2.0 ** np.arange(30)
    counts = team.sum(np.searchsorted(np.sort(weights[weights < limits[0]]), limits))
    limit = max(limits[counts * unknowns.stokes <= _MOST_WEAK_UNKNOWNS], default=0.0)
    weak = np.unique(np.concatenate(team.gather(unknowns.pixels[seen[weights < limit]])))
    return with_neighbours(equations.pointing.nside, weak), typical
