"""Precondition the unknowns of flagged samples.

A run of them has a Toeplitz block of N^-1, which the sine transform nearly diagonalises.
"""

from collections import defaultdict

import numpy as np
from ducc0.fft import dst

from skyloom.core.arrays import Array, true_runs
from skyloom.mapmaking.equations import NormalEquations


class GapSolver:
    def __init__(self, equations: NormalEquations) -> None:
        self._unknowns = equations.unknowns
        pointing = equations.pointing
        groups = defaultdict(list)  # runs of one length are transformed together
        for tile in pointing.tiles if self._unknowns.gap_keys.size else ():
            index = pointing.of(tile).places[tile.core]
            starts, stops = true_runs(pointing.is_flagged(index)).T
            for length in np.unique(stops - starts):
                firsts = starts[stops - starts == length]
                response = equations.weights.filters[tile].at(np.arange(1, length + 1) / (2 * length + 2))
                eigenvalues = equations.weights.white[tile][firsts // tile.step, None] * np.maximum(response, 1e-12)
                groups[length].append((index[firsts, None] + np.arange(length), eigenvalues))
        self._groups = [tuple(map(np.concatenate, zip(*parts, strict=True))) for parts in groups.values()]

    def solve(self, r: Array, z: Array) -> None:
        """Fill the gaps' part of ``z``, which must be zero on entry."""
        for places, eigenvalues in self._groups:
            modes = dst(r[places], 1, axes=(1,), inorm=1)
            z[places] = dst(modes / eigenvalues, 1, axes=(1,), inorm=1)
        self._unknowns.sum_gaps(z)
