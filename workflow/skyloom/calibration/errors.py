"""The gains' errors, with the map unknown.

Their full covariance would take a solve for each gain. So the error of the common scale, which is the largest, gets a
solve of its own. The rest comes from a rough problem that is small enough to invert, scaled by a second solve.
"""

import numpy as np

from skyloom.calibration.equations import GainEquations
from skyloom.calibration.solver import GainSolver
from skyloom.core.arrays import Array
from skyloom.core.frames import to_vectors
from skyloom.core.units import unit_factor
from skyloom.instrument.dipole import UK_PER_KMS
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.solver import MapMaker
from skyloom.simulation.seeds import generator

_GROUPS, _MOST_SUMS = 512, 1 << 23
_RIDGE = 1e-10
_TOLERANCE = 1e-2


class RoughCovariance:
    """Of the fractional errors, under white noise and an offset for each group of consecutive periods, in large cells.

    The static sky is its mean in each cell. Only the orbit then tells a change of all gains from a change of the map.
    """

    def __init__(self, equations: GainEquations) -> None:
        self._weights, owner = equations.gain_weights, equations.periods.detector_of_gain
        width = -(-len(owner) // _GROUPS)
        labels = owner * len(owner) + (np.arange(len(owner)) - np.searchsorted(owner, owner)) // width
        self._group = np.unique(labels, return_inverse=True)[1]
        self._group_weights = np.bincount(self._group, self._weights)
        matrix = _less_the_map(*_sums(equations, self._group))
        scales = np.diag(matrix) + _RIDGE * np.diag(matrix).max()
        count = len(self._group_weights)
        self._of_groups = np.linalg.inv(matrix + _RIDGE * np.diag(scales))[:count, :count]

    def _less_groups(self, own: Array, of_groups: Array) -> Array:
        totals = self._group_weights[self._group]
        within = own / np.maximum(self._weights, 1e-300) - of_groups / np.maximum(totals, 1e-300)
        return np.where(self._weights > 0, within, 0)

    def times(self, values: Array) -> Array:
        sums = np.bincount(self._group, values)
        return (self._of_groups @ sums)[self._group] * (self._weights > 0) + self._less_groups(
            values, sums[self._group]
        )

    def diagonal(self) -> Array:
        ones = 1.0 * (self._weights > 0)
        return np.diag(self._of_groups)[self._group] * ones + self._less_groups(ones, ones)

    def scale_error(self) -> float:
        mean = self._weights / self._weights.sum()
        variance = mean @ self.times(mean)
        return float(np.sqrt(variance)) if variance > 0 else np.inf


def fractional_errors(equations: GainEquations) -> tuple[Array, float]:
    """Of each gain, and of their weighted mean."""
    weights, rough = equations.gain_weights, RoughCovariance(equations)
    solver, most_iterations = GainSolver(equations), equations.maker.settings.max_iterations

    def exact_times(values: Array) -> Array:
        return equations.step_of(solver.solve(equations.loading(values), _TOLERANCE, most_iterations)).gains

    mean = weights / weights.sum()
    probe = np.sqrt(weights) * generator("gain errors").choice([-1, 1], len(weights))
    # For each covariance, the part of the errors that follows the mean's.
    common, rough_common = (along / np.sqrt(mean @ along) for along in (exact_times(mean), rough.times(mean)))
    factor = 1.0
    if np.count_nonzero(weights) > 1:
        probe -= mean * (probe @ common) / (mean @ common)  # what remains says nothing of the mean
        rough_rest = probe @ rough.times(probe) - (probe @ rough_common) ** 2
        factor = probe @ exact_times(probe) / rough_rest
    rest = factor * np.maximum(rough.diagonal() - rough_common**2, 0)
    return np.sqrt(common**2 + rest), float(mean @ common)


def _cells(maker: MapMaker, most: int) -> tuple[Array, int]:
    """The cell of each of this rank's pixels, and how many there are. Cells are as fine as ``most`` allows."""
    unknowns, team, shift = maker.unknowns, maker.team, 0
    seen = unknowns.pixels[unknowns.owned_pixels & (maker.equations.hits > 0)]
    while team.sum(len(seen)) > 4 * max(most, 12) << shift:  # so that little need be gathered
        shift += 2
    cells = np.unique(np.concatenate(team.gather(np.unique(seen >> shift))))
    while len(cells) > max(most, 12):
        cells, shift = np.unique(cells >> 2), shift + 2
    return np.searchsorted(cells, unknowns.pixels >> shift).clip(0, len(cells) - 1), len(cells)


def _sums(equations: GainEquations, group_of_gain: Array) -> tuple[Array, Array, Array]:
    """Weighted sums for the samples of each group in each cell, of each cell, and of each group.

    The first are of the responses to I, Q and U, alone and times the orbital dipole. The second are of the static sky
    and of the responses' products. The third are of the orbital dipole's square.
    """
    maker, periods = equations.maker, equations.periods
    pointing, team, groups = maker.pointing, maker.team, group_of_gain[-1] + 1
    stokes = pointing.stokes
    cell_of_pixel, cells = _cells(maker, _MOST_SUMS // (2 * stokes * groups))
    crossed, of_cells = np.zeros((2, groups, cells, stokes)), np.zeros((cells, 1 + stokes**2))
    of_groups, factor = np.zeros(groups), unit_factor("uK", maker.stream.unit, maker.stream) * UK_PER_KMS

    def add(tile: Tile) -> None:
        chunk, rows, columns = tile.chunk, pointing.of(tile), equations.model.of(tile)
        gain, bad = periods.gain_of_run[columns.runs[tile.core]], chunk.bad(tile.start, tile.stop)
        weights = (
            equations.model.white(tile)
            * (equations.passed[periods.detector_of_gain] * (equations.gain_weights > 0))[gain]
        )
        cell, group = cell_of_pixel[rows.places[tile.core] * (weights > 0) // stokes], group_of_gain[gain]
        sight = to_vectors(chunk.angles(tile.start, tile.stop, bad))[0]
        orbital = factor * np.sum(sight * chunk.values("velocity_kms", tile.start, tile.stop, bad).T, axis=0)
        responses = [1.0, *(rows.response[tile.core].T if stokes == 3 else ())]
        for s, response in enumerate(responses):
            for sums, values in zip(crossed, (weights * response, weights * response * orbital), strict=True):
                np.add.at(sums.ravel(), (group * cells + cell) * stokes + s, values)
            for t, other in enumerate(responses):
                of_cells[:, 1 + s * stokes + t] += np.bincount(cell, weights * response * other, cells)
        of_cells[:, 0] += np.bincount(cell, weights * (columns.model[tile.core] - orbital), cells)
        of_groups[:] += np.bincount(group, weights * orbital**2, groups)

    with team.together():
        for tile in pointing.tiles:
            add(tile)
    return team.sum(crossed), team.sum(of_cells), team.sum(of_groups)


def _less_the_map(crossed: Array, of_cells: Array, orbital_squares: Array) -> Array:
    """The normal matrix of the groups' gains, then their offsets, once the cells are eliminated."""
    (plain, orbital), stokes = crossed, crossed.shape[-1]
    static = of_cells[:, 0] / np.maximum(of_cells[:, 1], 1e-300)
    of_gains = plain * static[:, None] + orbital
    squares = plain[..., 0] @ static**2 + 2 * orbital[..., 0] @ static + orbital_squares
    mixed, weight = np.diag(of_gains[..., 0].sum(axis=1)), np.diag(plain[..., 0].sum(axis=1))
    values, axes = np.linalg.eigh(of_cells[:, 1:].reshape(-1, stokes, stokes))
    whitening = axes / np.sqrt(np.where(values > 1e-6 * values[:, -1:], values, np.inf))[:, None]
    whitened = np.einsum("gcs,cst->gct", np.concatenate([of_gains, plain]), whitening).reshape(2 * len(plain), -1)
    return np.block([[np.diag(squares), mixed], [mixed, weight]]) - whitened @ whitened.T
