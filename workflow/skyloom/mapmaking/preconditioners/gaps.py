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
        # Runs of one length under one filter are transformed together.
        groups = defaultdict(list)
        for tile in pointing.tiles if self._unknowns.gap_keys.size else ():
            index = pointing.of(tile).places[tile.core]
            starts, stops = true_runs(pointing.is_flagged(index)).T
            for length in np.unique(stops - starts):
                firsts = starts[stops - starts == length]
                groups[equations.weights.filters[tile], length].append(
                    (index[firsts], equations.weights.white[tile][firsts // tile.step])
                )
        self._groups = []
        for (noise_filter, length), parts in groups.items():
            firsts, weights = (np.concatenate(part)[:, None] for part in zip(*parts, strict=True))
            eigenvalues = noise_filter.at(np.arange(1, length + 1) / (2 * length + 2))
            self._groups.append((firsts + np.arange(length), weights, np.maximum(eigenvalues, 1e-12)))

    def solve(self, r: Array, z: Array) -> None:
        """Fill the gaps' part of ``z``, which must be zero on entry."""
        for places, weights, eigenvalues in self._groups:
            modes = dst(r[places] / weights, 1, axes=(1,), inorm=1)
            z[places] = dst(modes / eigenvalues, 1, axes=(1,), inorm=1)
        self._unknowns.sum_gaps(z)
