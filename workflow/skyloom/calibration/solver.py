"""Solve one linearisation of the gains' equations, with a cure for each of its two kinds of slow modes."""

from itertools import pairwise

import numpy as np
from ducc0.fft import dct

from skyloom.calibration.equations import GainEquations, Step
from skyloom.core.arrays import Array
from skyloom.core.units import unit_factor
from skyloom.instrument.dipole import UK_PER_KMS, solar_velocity_kms
from skyloom.mapmaking.cg import conjugate_gradient
from skyloom.mapmaking.sharing.tiling import Tile

_ALIASES = np.arange(-32, 33)[
    :, None
]  # a staircase has power at its own frequency plus any whole number of cycles a step
_WEST = 1  # among healpy's corners; a pixel's node is there


class GainSolver:
    """The map keeps its own preconditioner. The slow modes are offsets that drift, and a rescaling of all gains."""

    def __init__(self, equations: GainEquations) -> None:
        self._equations, self._drifts = equations, _drift_eigenvalues(equations)
        self._rescaling = equations.vector_of(_rescaling(equations))
        applied = equations.apply(self._rescaling)
        self._curvature = equations.unknowns.dots(self._rescaling, applied, applied)[0]

    def solve(self, b: Array, tolerance: float, most_iterations: int) -> Array:
        equations = self._equations
        return conjugate_gradient(
            equations.apply,
            b,
            self._precondition,
            equations.unknowns,
            tolerance=tolerance,
            max_iterations=most_iterations,
            verify=False,
        ).x

    def _precondition(self, r: Array) -> Array:
        equations, maker = self._equations, self._equations.maker
        z, own = r / equations.pixel_weight, maker.unknowns.zeros()
        own[equations.of_map] = r[equations.of_map]
        z[equations.of_map] = maker.preconditioner(own)[equations.of_map]
        offsets = z[equations.of_offsets]
        for first, eigenvalues in self._drifts:
            part = offsets[first : first + len(eigenvalues)]
            part[:] = dct(dct(part, 2, inorm=1) / eigenvalues, 3, inorm=1)
        return z + self._rescaling * (equations.unknowns.dots(self._rescaling, r, r)[0] / self._curvature)


def _drift_eigenvalues(equations: GainEquations) -> list[tuple[int, Array]]:
    """The filter hardly sees offsets that drift slowly. For each chunk: its first run, and the cosine modes' weights.

    Those are of a staircase with even steps, over that of the one which alternates.
    """
    maker, first_run = equations.maker, equations.periods.first_run
    sums = np.zeros((2, first_run[-1]))
    for index, tile in {tile.chunk_index: tile for tile in maker.pointing.tiles if not tile.chunk.circles}.items():
        if (count := first_run[index + 1] - first_run[index]) > 2:
            cycles_a_run = np.abs(np.arange(count + 1) / (2 * count) + _ALIASES)
            response = maker.equations.weights.filters[tile].at(cycles_a_run * count / len(tile.chunk))
            weights = np.sum(response * np.sinc(cycles_a_run) ** 2, axis=0)
            weights[0] = weights[-1]  # the mean is not seen at all, and needs no speeding
            sums[:, first_run[index] : first_run[index + 1]] = np.ones(count), weights[:-1] / weights[-1]
    ranks, total = maker.team.sum(sums)
    return [(lo, np.maximum(total[lo:hi] / ranks[lo], 1e-6)) for lo, hi in pairwise(first_run) if ranks[lo]]


def _rescaling(equations: GainEquations) -> Step:
    """All gains rise, and the static sky falls to match. Only the orbital dipole shows it."""
    maker, model = equations.maker, equations.model
    unknowns, pointing, stream = maker.unknowns, maker.pointing, maker.stream
    solar = solar_velocity_kms(stream.frame) * UK_PER_KMS * unit_factor("uK", stream.unit, stream)

    def add(tile: Tile, out: Array) -> None:
        places = pointing.of(tile).places[tile.core]
        gaps = pointing.is_flagged(places)
        out[places[gaps]] = model.of(tile).model[tile.core][gaps]

    from healpy import boundaries, pix2vec  # slow to import, and every ensemble loads this module

    x = pointing.accumulate(add, unknowns.size)
    unknowns.sum_gaps(x[unknowns.gaps])
    x[unknowns.sky], x[unknowns.templates] = model.sky[unknowns.sky], model.sky[unknowns.templates]
    seen = np.flatnonzero(maker.equations.sky_blocks[:, 0] > 0)
    if pointing.form.is_pixelised:
        unknowns.maps(x)[seen, 0] += solar @ pix2vec(pointing.nside, unknowns.pixels[seen], nest=True)
    elif seen.size:
        corners = boundaries(pointing.nside, unknowns.pixels[seen], nest=True).reshape(-1, 3, 4)
        unknowns.maps(x)[seen, 0] += corners[:, :, _WEST] @ solar
    offsets = np.zeros(len(equations.periods.gain_of_run))
    return Step(-x, np.ones(len(equations.gain_weights)), offsets, -solar - model.dipole)
