"""Add to the diagonal preconditioner a loose solve of a reduced problem.

With Z spreading each cell over its pixels and D the diagonal preconditioner's matrix,
M = D^-1 + Z (Sigma_c^-1 - (Z^T D Z)^-1) Z^T, where a few inner steps stand in for Sigma_c^-1.
This only preconditions: the answer is that of the true pointing, however rough the reduction.
"""

from collections.abc import Callable, Iterable

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.core.parallel import split_evenly
from skyloom.mapmaking.blocks import BlockSolver
from skyloom.mapmaking.cg import conjugate_gradient
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.preconditioners.diagonal import Diagonal
from skyloom.mapmaking.preconditioners.reduced import Binning, ReducedEquations, Rows, join_rows, merge_samples
from skyloom.mapmaking.preconditioners.stacking import stacked
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.weights.filter import NoiseFilter
from skyloom.streams.phase import latest_good

_INNER_ITERATIONS = 60
_CHEAP, _CHEAP_TOLERANCE = 0.15, 0.05  # a problem this much smaller than the stream is worth solving better
_GROUP_SAMPLES = 1 << 20
_FLOOR = 1e-6  # keeps Sigma_c positive in the modes that Sigma is blind to


class TwoLevel:
    """Cells have ``levels`` halvings of nside, and 1 or 3 ``stokes``.

    A flagged sample moves with the good one before it, in Q and U too: following I alone, it would stiffen
    the very mixtures of I, Q and U that the cell measures worst, and the solve would stall.
    """

    def __init__(
        self,
        equations: NormalEquations,
        diagonal: Diagonal,
        levels: int,
        stokes: int,
        binning: Callable[[Tile], Binning],
        inner_tolerance: float,
    ) -> None:
        self._diagonal, self._tolerance = diagonal, inner_tolerance
        fine = self._fine = equations.unknowns
        pointing = equations.pointing
        coarse = self._coarse = fine.coarsened(levels, stokes)
        self._merged = 1 << (fine.shift - coarse.shift)
        self._has_gaps = bool(fine.team.sum(fine.gap_keys.size))
        # These stay zero for a flagged sample that lies only in this rank's overlaps.
        self._gap_cells, gap_weights = np.zeros(fine.gap_keys.size, np.uint32), np.zeros(fine.gap_keys.size)
        self._gap_response = np.zeros((stokes, fine.gap_keys.size), np.float32)

        def reduce(tile: Tile) -> tuple[NoiseFilter, Binning, Rows]:
            index, response, *_ = pointing.of(tile)
            response = response if stokes == 3 else response[:0]
            cells = _cells_of(index, fine.gaps.start, fine.stokes, stokes, fine.shift - coarse.shift)[tile.core]
            if self._has_gaps and (bad := pointing.is_flagged(index)).any():
                places = np.flatnonzero(bad[tile.core])
                gaps = index[tile.half + places] - fine.gaps.start
                self._gap_cells[gaps], self._gap_response[0, gaps] = cells[places], 1
                gap_weights[gaps] = equations.weights.white[tile][places // tile.step]
                if stokes == 3 and not bad.all():
                    response[bad] = response[latest_good(bad)]
                    self._gap_response[1:, gaps] = response[tile.half + places].T
            bins = binning(tile)
            rows = merge_samples(bins, cells, response[tile.core], equations.weights.white[tile])
            return equations.weights.filters[tile], bins, stacked(rows, coarse.size) if tile.chunk.circles else rows

        with fine.team.together():
            sizes = [len(tile) for tile in pointing.tiles]
            groups = split_evenly(pointing.tiles, sizes, 1 + sum(sizes) // _GROUP_SAMPLES)
            joined = fine.team.map(lambda tiles: join_rows(map(reduce, tiles)), groups, "reducing")
        blocks = _merge_pixels(equations.sky_blocks, self._merged, 6 if stokes == 3 else 1)
        gap_blocks: Array | float = 0.0
        if self._has_gaps:
            rows, pairs = self._gap_response, zip(*np.triu_indices(stokes), strict=True)
            gap_blocks = self._sum_gaps_by_cell(gap_weights * rows[i] * rows[j] for i, j in pairs)
        # Z^T D Z, with flagged samples at their white weight: that is no less than D's, so M stays positive.
        self._diagonal_blocks = BlockSolver(blocks / diagonal.scale + gap_blocks)
        blocks += gap_blocks
        self._blocks = BlockSolver(blocks)
        self.reduced = ReducedEquations(
            coarse, [batch for batches in joined for batch in batches], blocks * (1 + _FLOOR)
        )
        if fine.team.sum(self.reduced.cost) < _CHEAP * equations.samples:
            self._tolerance = min(inner_tolerance, _CHEAP_TOLERANCE)

    def __call__(self, r: Array) -> Array:
        fine, coarse = self._fine, self._coarse
        restricted, counted_twice = coarse.zeros(), coarse.zeros()
        coarse.maps(restricted)[:] = _merge_pixels(fine.maps(r), self._merged, coarse.stokes)
        if self._has_gaps:
            of_gaps = coarse.zeros()
            _gaps_to_cells(of_gaps, r[fine.gaps], self._gap_cells, self._gap_response)
            restricted += coarse.sum(of_gaps)
        self._diagonal_blocks.solve(restricted, counted_twice)
        solved = conjugate_gradient(
            self.reduced.apply,
            restricted,
            self._precondition,
            coarse,
            tolerance=self._tolerance,
            max_iterations=_INNER_ITERATIONS,
            verify=False,
        ).x
        solved -= counted_twice
        z = self._diagonal(r)
        _add_to_pixels(fine.maps(z), coarse.maps(solved), self._merged)
        if self._has_gaps:
            z[fine.gaps] += fine.sum_gaps(_cells_to_gaps(solved, self._gap_cells, self._gap_response))
        return z

    def _sum_gaps_by_cell(self, columns: Iterable[Array]) -> Array:
        cells, count = self._gap_cells // self._coarse.stokes, len(self._coarse.pixels)
        sums = np.stack([np.bincount(cells, column, count) for column in columns], axis=1, dtype=float)
        self._coarse.sum_pixels(sums)
        return sums

    def _precondition(self, r: Array) -> Array:
        z = self._coarse.zeros()
        self._blocks.solve(r, z)
        return z


@kernel
def _cells_of(index: Array, first_gap: int, stokes: int, cell_stokes: int, shift: int) -> Array:
    """Each sample's place among the coarse unknowns. A cell is ``2**shift`` pixels; a gap takes the last one seen."""
    cells, latest = np.empty(index.size, np.uint32), 0
    for place in index:
        if place < first_gap:
            latest = place
            break
    for i in range(index.size):
        if index[i] < first_gap:
            latest = index[i]
        cells[i] = latest >> shift if stokes == 1 else (latest // 3 >> shift) * cell_stokes
    return cells


@kernel
def _gaps_to_cells(out: Array, values: Array, cells: Array, response: Array) -> None:
    for s in range(len(response)):
        for gap in range(cells.size):
            out[cells[gap] + s] += response[s, gap] * values[gap]


@kernel
def _cells_to_gaps(x: Array, cells: Array, response: Array) -> Array:
    values = np.zeros(cells.size)
    for s in range(len(response)):
        for gap in range(cells.size):
            values[gap] += response[s, gap] * x[cells[gap] + s]
    return values


@kernel
def _merge_pixels(values: Array, merged: int, columns: int) -> Array:
    sums = np.zeros((len(values) // merged, columns))
    for cell in range(len(sums)):
        for column in range(columns):
            total = 0.0
            for pixel in range(cell * merged, (cell + 1) * merged):
                total += values[pixel, column]
            sums[cell, column] = total
    return sums


@kernel
def _add_to_pixels(pixels: Array, cells: Array, merged: int) -> None:
    for cell in range(len(cells)):
        for column in range(cells.shape[1]):
            for pixel in range(cell * merged, (cell + 1) * merged):
                pixels[pixel, column] += cells[cell, column]
