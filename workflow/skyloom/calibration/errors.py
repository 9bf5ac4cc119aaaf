"""The gains' errors, with the map unknown.

Their full covariance would take a solve for each gain. So the error of the common scale, which is the largest, gets a
solve of its own. The rest comes from a rough problem that is small enough to invert, scaled by a second solve.
"""

from typing import NamedTuple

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

_GROUPS = 512  # about the most groups of gains in the rough problem
_MOST_SUMS = 1 << 23  # for all groups and cells together; this limits the cells
_RIDGE = 1e-10
_TOLERANCE = 1e-2


class _Sums(NamedTuple):
    """Over samples, with their weights. A sample's response is to I, or to I, Q and U."""

    response: Array  # by group, cell and Stokes parameter
    orbital: Array  # the same, times the orbital dipole
    blocks: Array  # by cell: the matrix of the responses' products
    static: Array  # by cell: the model without the orbital dipole
    orbital_squares: Array  # by group


class RoughCovariance:
    """Of the fractional errors, under white noise and an offset for each group of consecutive periods, in large cells.

    The static sky is its mean in each cell. Only the orbit then tells a change of all gains from a change of the map.
    """

    def __init__(self, equations: GainEquations) -> None:
        self._weights, owner = equations.gain_weights, equations.periods.detector_of_gain
        gains_a_group = -(-len(owner) // _GROUPS)
        place_in_detector = np.arange(len(owner)) - np.searchsorted(owner, owner)
        labels = owner * len(owner) + place_in_detector // gains_a_group
        self._group = np.unique(labels, return_inverse=True)[1]
        self._group_weights = np.bincount(self._group, self._weights)
        matrix = _less_the_map(_sums(equations, self._group))
        scales = np.diag(matrix) + _RIDGE * np.diag(matrix).max()
        count = len(self._group_weights)
        self._of_groups = np.linalg.inv(matrix + _RIDGE * np.diag(scales))[:count, :count]

    def _within_groups(self, own: Array, of_groups: Array) -> Array:
        """Each gain also errs by itself: by its own inverse weight, less the part that its group's mean holds."""
        totals = self._group_weights[self._group]
        within = own / np.maximum(self._weights, 1e-300) - of_groups / np.maximum(totals, 1e-300)
        return np.where(self._weights > 0, within, 0)

    def times(self, values: Array) -> Array:
        """This covariance times a vector."""
        sums = np.bincount(self._group, values)
        together = (self._of_groups @ sums)[self._group] * (self._weights > 0)
        return together + self._within_groups(values, sums[self._group])

    def diagonal(self) -> Array:
        ones = 1.0 * (self._weights > 0)
        return np.diag(self._of_groups)[self._group] * ones + self._within_groups(ones, ones)

    def scale_error(self) -> float:
        """The fractional error of the gains' weighted mean."""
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
    factor = 1.0  # on the rest of the rough variances; a random vector measures it
    if np.count_nonzero(weights) > 1:
        probe -= mean * (probe @ common) / (mean @ common)  # what remains says nothing of the mean
        rough_rest = probe @ rough.times(probe) - (probe @ rough_common) ** 2
        factor = probe @ exact_times(probe) / rough_rest
    rest = factor * np.maximum(rough.diagonal() - rough_common**2, 0)
    return np.sqrt(common**2 + rest), float(mean @ common)


def _cells(maker: MapMaker, most: int) -> tuple[Array, int]:
    """The cell of each of this rank's pixels, and how many there are. Cells are as fine as ``most`` allows."""
    unknowns, team, most = maker.unknowns, maker.team, max(most, 12)
    seen = unknowns.pixels[unknowns.owned_pixels & (maker.equations.hits > 0)]
    merged, total = 1, team.sum(len(seen))  # a cell is ``merged`` consecutive NESTED pixels: a power of four
    while total > 4 * most * merged:  # so that little need be gathered
        merged *= 4
    cells = np.unique(np.concatenate(team.gather(np.unique(seen // merged))))
    while len(cells) > most:
        cells, merged = np.unique(cells // 4), 4 * merged
    return np.searchsorted(cells, unknowns.pixels // merged).clip(0, len(cells) - 1), len(cells)


def _sums(equations: GainEquations, group_of_gain: Array) -> _Sums:
    maker, periods = equations.maker, equations.periods
    pointing, team, groups = maker.pointing, maker.team, group_of_gain[-1] + 1
    stokes = pointing.stokes
    cell_of_pixel, cells = _cells(maker, _MOST_SUMS // (2 * stokes * groups))
    shapes = (groups, cells, stokes), (groups, cells, stokes), (cells, stokes, stokes), cells, groups
    sums = _Sums(*map(np.zeros, shapes))
    per_kms = unit_factor("uK", maker.stream.unit, maker.stream) * UK_PER_KMS
    passed = equations.passed[periods.detector_of_gain] * (equations.gain_weights > 0)

    def add(tile: Tile) -> None:
        chunk, rows, columns = tile.chunk, pointing.of(tile), equations.model.of(tile)
        gain, bad = periods.gain_of_run[columns.runs[tile.core]], chunk.bad(tile.start, tile.stop)
        weights = equations.model.white(tile) * passed[gain]
        cell, group = cell_of_pixel[rows.places[tile.core] * (weights > 0) // stokes], group_of_gain[gain]
        sight = to_vectors(chunk.angles(tile.start, tile.stop, bad))[0]
        orbital = per_kms * np.sum(sight * chunk.values("velocity_kms", tile.start, tile.stop, bad).T, axis=0)
        responses = [1.0, *(rows.response[tile.core].T if stokes == 3 else ())]
        for s, response in enumerate(responses):
            places = np.ravel_multi_index((group, cell, s), sums.response.shape)
            np.add.at(sums.response.ravel(), places, weights * response)
            np.add.at(sums.orbital.ravel(), places, weights * response * orbital)
            for t, other in enumerate(responses):
                sums.blocks[:, s, t] += np.bincount(cell, weights * response * other, cells)
        sums.static[:] += np.bincount(cell, weights * (columns.model[tile.core] - orbital), cells)
        sums.orbital_squares[:] += np.bincount(group, weights * orbital**2, groups)

    with team.together():
        for tile in pointing.tiles:
            add(tile)
    return _Sums(*map(team.sum, sums))


def _less_the_map(sums: _Sums) -> Array:
    """The normal matrix of the groups' gains, then their offsets, once the cells are eliminated."""
    plain, orbital = sums.response, sums.orbital  # [..., 0] is the response to I, which is 1
    static = sums.static / np.maximum(sums.blocks[:, 0, 0], 1e-300)
    of_gains = plain * static[:, None] + orbital
    squares = plain[..., 0] @ static**2 + 2 * orbital[..., 0] @ static + sums.orbital_squares
    mixed, weight = np.diag(of_gains[..., 0].sum(axis=1)), np.diag(plain[..., 0].sum(axis=1))
    values, axes = np.linalg.eigh(sums.blocks)
    whitening = axes / np.sqrt(np.where(values > 1e-6 * values[:, -1:], values, np.inf))[:, None]
    whitened = np.einsum("gcs,cst->gct", np.concatenate([of_gains, plain]), whitening).reshape(2 * len(plain), -1)
    return np.block([[np.diag(squares), mixed], [mixed, weight]]) - whitened @ whitened.T
