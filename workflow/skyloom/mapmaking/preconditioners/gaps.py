"""Precondition the unknowns of flagged samples.

A run of them has a Toeplitz block of N^-1, which the sine transform nearly diagonalises. Where a whole array is
flagged at once, as in a turnaround, nothing measures its shared modes, so their variance is added.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np
from ducc0.fft import dst

from skyloom.core.arrays import Array, sorted_distinct, true_runs
from skyloom.core.parallel import split_evenly
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.sharing.tiling import Tile, units

_LONGEST_BY_MATRIX = 100
_WORTH_THREADS = 1 << 17  # flagged samples


class GapSolver:
    def __init__(self, equations: NormalEquations) -> None:
        self._unknowns = equations.unknowns
        pointing, eigenvalues = equations.pointing, np.ones(len(self._unknowns.gap_keys))

        def runs_of(tile: Tile) -> Array:
            """Each run's first unknown and length. Its k-th unknown's place keeps the eigenvalue of its k-th sine."""
            index = pointing.of(tile).places[tile.core]
            bad = pointing.is_flagged(index)
            (starts, stops), samples = true_runs(bad).T, np.flatnonzero(bad)
            first, length = np.repeat([starts, stops - starts], stops - starts, axis=1)
            response = equations.weights.filters[tile].at((samples - first + 1) / (2 * length + 2))
            white = equations.weights.white[tile][first // tile.step]
            eigenvalues[index[samples] - self._unknowns.gaps.start] = white * np.maximum(response, 1e-12)
            return np.array([index[starts], stops - starts])

        runs = pointing.team.map(runs_of, pointing.tiles) if eigenvalues.size else []
        firsts, lengths = np.concatenate([np.zeros((2, 0), int), *runs], axis=1)
        # Runs of one length are transformed together.
        groups = (firsts[lengths == length, None] + np.arange(length) for length in sorted_distinct(lengths))
        paired = [(places, eigenvalues[places - self._unknowns.gaps.start]) for places in groups]
        threads = pointing.team.threads if eigenvalues.size > _WORTH_THREADS else 1
        self._shares = split_evenly(paired, [places.size for places, _ in paired], threads)
        self._common = _common_gaps(equations)

    def solve(self, r: Array, z: Array) -> None:
        """Fill the gaps' part of ``z``, which must be zero on entry."""

        def solve_groups(groups: Sequence[tuple[Array, Array]]) -> None:
            for places, eigenvalues in groups:
                z[places] = _sines(_sines(r[places]) / eigenvalues)

        self._unknowns.team.map(solve_groups, self._shares)
        for places, couplings, variances in self._common:
            z[places] += couplings @ _sines(_sines(couplings.T @ r[places]) * variances)
        self._unknowns.sum_gaps(z[self._unknowns.gaps])


def _sines(values: Array) -> Array:
    """The sine transform along the last axis, which is its own inverse. For short runs a matrix is quicker."""
    if values.shape[-1] <= _LONGEST_BY_MATRIX:
        return values @ _sine_matrix(values.shape[-1])
    return dst(values, 1, axes=(values.ndim - 1,), inorm=1)


@cache
def _sine_matrix(length: int) -> Array:
    return dst(np.eye(length), 1, axes=(1,), inorm=1)


def _common_gaps(equations: NormalEquations) -> list[tuple[Array, Array, Array]]:
    """For runs of one length in which a whole block is flagged: their unknowns by run and detector, V and E."""
    pointing, blocks = equations.pointing, equations.weights.blocks
    runs = defaultdict(list)
    for unit in units(pointing.tiles) if blocks and pointing.unknowns.gap_keys.size else ():
        if blocks and unit[0].block is not None:
            index = np.array([pointing.of(tile).places for tile in unit])
            for start, stop in true_runs(pointing.is_flagged(index.min(axis=0))):
                runs[blocks[unit[0].block], stop - start].append(index[:, start:stop].astype(int))
    return [
        (np.array(places), block.couplings, block.variances(np.arange(1, length + 1) / (2 * length + 2)))
        for (block, length), places in runs.items()
    ]
