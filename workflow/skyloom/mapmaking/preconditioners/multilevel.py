"""The coarse preconditioner of bilinear pointing and of shared noise: nodes at every halving of nside, all at once.

M = sum over levels l of Z_l c_l H_l^-1 Z_l^T, as in the BPX method. Z_l interpolates level l to the map's
nodes, H_l holds the summed weights there, and c_l is how much more N^-1 suppresses that level's scale than the last.
Cells of constant value would not do: their steps cost as much under red noise as those of nearest-pixel pointing.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse

from skyloom.core.arrays import Array
from skyloom.mapmaking.blocks import BlockSolver
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.preconditioners.diagonal import Diagonal
from skyloom.mapmaking.preconditioners.fringe import Fringe
from skyloom.mapmaking.preconditioners.overlap import Overlap
from skyloom.mapmaking.preconditioners.probing import random_signs, response_to
from skyloom.mapmaking.sharing.exchange import Exchange
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.maps.corners import POLE, WEST, bilinear_weights, corner_weights, corners_of

_CROSSINGS_A_WAVE = 3.0  # a level stands for waves of this many of its pixel crossings
_ALIKE = 1.3  # tiles whose filters differ by less than this factor are not told apart
_FEWEST_NODES = 12


class Multilevel:
    def __init__(self, equations: NormalEquations, diagonal: Diagonal) -> None:
        self._diagonal, self._unknowns = diagonal, equations.unknowns
        unknowns, blocks = equations.unknowns, equations.sky_blocks
        self._steps, keys = _grids(equations)
        self._exchange = Exchange(unknowns.team, np.concatenate(keys))
        self._cuts = np.cumsum([len(level) for level in keys])[:-1]
        self._to_gaps = _gap_interpolation(equations)
        self._owned = unknowns.owned_pixels[:, None]
        coarse_blocks = self._restricted(blocks * self._owned)
        responses = cache(partial(_responses, equations, levels=len(keys)))
        if equations.weights.blocks is None:
            fine, coarse = _boosts(equations, responses, len(keys), self._restricted, self._cuts)
        else:
            fine, coarse = self._measured_boosts(equations, keys)
        # Where the patch's edge cuts a coarse node off, what is left of it is a much finer feature than its level says.
        covered = self._restricted((blocks[:, :1] > 0) * self._owned * 1.0)
        coarse *= np.minimum(covered / 4.0 ** _levels_of(len(covered), self._cuts)[:, None], 1)
        self._fine_scale, self._coarse_scale = np.sqrt(fine / diagonal.scale), np.sqrt(coarse)
        self._blocks = BlockSolver(coarse_blocks)
        self._fringe = self._overlap = None
        if not equations.pointing.form.is_pixelised:
            self._fringe = Fringe(equations)
            # Under red noise the finest patterns are the stiffest already, and need no help.
            whiteness = equations.mean_response(lambda tile: responses(tile)[0, :3][-1] / responses(tile)[0, 0])
            self._overlap = Overlap(equations, min(whiteness, 1) * fine)

    def __call__(self, r: Array) -> Array:
        unknowns = self._unknowns
        scaled = r.copy()
        unknowns.maps(scaled)[:] *= self._fine_scale
        z = self._diagonal(scaled)
        unknowns.maps(z)[:] *= self._fine_scale
        if self._fringe:
            self._fringe.add(unknowns.maps(r), unknowns.maps(z), self._fine_scale * self._diagonal.scale**0.5)
        if self._overlap:
            self._overlap.add(unknowns.maps(r), unknowns.maps(z))

        local = unknowns.maps(r) * self._owned
        if self._to_gaps is not None:
            local += (self._to_gaps.T @ r[unknowns.gaps]).reshape(local.shape)
        restricted = self._restricted(local) * self._coarse_scale
        solved = np.empty_like(restricted)
        self._blocks.solve(restricted.ravel(), solved.ravel())
        smooth: Any = 0.0
        for step, level in zip(self._steps[::-1], np.split(solved * self._coarse_scale, self._cuts)[::-1], strict=True):
            smooth = step @ (smooth + level)
        unknowns.maps(z)[:] += smooth
        if self._to_gaps is not None:
            z[unknowns.gaps] += unknowns.sum_gaps(self._to_gaps @ smooth.ravel())
        return z

    def _measured_boosts(self, equations: NormalEquations, keys: list[Array]) -> tuple[Array, Array]:
        """How much shared noise suppresses a scale depends on the focal plane, so random skies of each are tried."""
        unknowns, inverses = self._unknowns, np.empty((len(keys) + 1, self._unknowns.stokes))
        for level, nodes in enumerate([unknowns.pixels, *keys]):
            values = random_signs(nodes)
            for step in self._steps[:level][::-1]:
                values = step @ values
            for stokes in range(min(unknowns.stokes, 2)):  # U is as Q
                x = unknowns.zeros()
                unknowns.maps(x)[:, stokes] = values
                if self._to_gaps is not None:
                    x[unknowns.gaps] = self._to_gaps @ x[unknowns.sky]
                inverses[level, stokes:] = 1 / max(response_to(equations, x), 1e-9)
        gains = np.diff(np.maximum.accumulate(inverses), axis=0)
        return inverses[:1], np.repeat(gains, [len(nodes) for nodes in keys], axis=0)

    def _restricted(self, local: Array) -> Array:
        """Z_l^T of this rank's part of some columns, for all levels one after the other, summed over the ranks."""
        levels = np.concatenate(list(accumulate(self._steps, lambda values, step: step.T @ values, initial=local))[1:])
        self._exchange.sum(levels)
        return levels


def _levels_of(count: int, cuts: Array) -> Array:
    return 1 + np.searchsorted(cuts, np.arange(count), "right")


def _grids(equations: NormalEquations) -> tuple[list[Any], list[Array]]:
    """The interpolation from each level to the one above, and keys for its nodes that all ranks share."""
    unknowns, nside = equations.unknowns, equations.pointing.nside
    rows, used = len(unknowns.pixels), np.flatnonzero(equations.sky_blocks[:, 0] > 0)
    nodes, steps, keys = unknowns.pixels[used], [], []
    while nside > 1:
        nside //= 2
        parents, which = np.unique(nodes // 4, return_inverse=True)
        corners = corners_of(nside, parents)
        coarse, columns = np.unique(np.where(corners == POLE, corners[:, [WEST]], corners), return_inverse=True)
        # A node is the west corner of its pixel, and the pixel's two lowest bits say which quarter of its parent it is.
        weights = bilinear_weights((nodes & 1) / 2, ((nodes >> 1 & 1) + 1) / 2)
        entries = weights.ravel(), (np.repeat(used, 4), columns.reshape(-1, 4)[which].ravel())
        steps.append(sparse.csr_array(entries, (rows, len(coarse))))
        steps[-1].eliminate_zeros()
        keys.append(coarse.astype(np.int64) + 12 * nside**2)  # the levels' ranges of keys do not overlap
        nodes, rows, used = coarse, len(coarse), np.arange(len(coarse))
        if max(unknowns.team.gather(rows)) < _FEWEST_NODES:
            break
    return steps, keys


def _responses(equations: NormalEquations, tile: Tile, levels: int) -> Array:
    """N^-1 at the frequency of each level, the map's own first: a row for I, and one for Q and U."""
    pointing = equations.pointing.binning(tile)
    good = ~equations.pointing.is_flagged(pointing.places[tile.core])
    places = pointing.places[tile.core][good]
    crossings_a_sample = (np.count_nonzero(np.diff(places)) + 1) / max(len(places), 1)
    slowest = 0.5 / min(tile.segment[1] - tile.segment[0], tile.half or tile.fft_length)
    cycles = np.maximum(crossings_a_sample / _CROSSINGS_A_WAVE / 2.0 ** np.arange(levels + 1), slowest)
    turning = 0.0  # a polariser that turns carries Q and U to that frequency, however smooth they are
    if pointing.response.size and len(places) > 1:
        q, u = pointing.response[tile.core][good][:4096].T
        turning = float(np.median(np.abs(np.angle((q + 1j * u)[1:] * (q - 1j * u)[:-1])))) / (2 * np.pi)
    return np.maximum(equations.weights.filters[tile].at(np.array([cycles, np.maximum(cycles, turning)])), 1e-9)


def _boosts(
    equations: NormalEquations, responses_of: Callable[[Tile], Array], levels: int, restricted: Any, cuts: Array
) -> tuple[Array, Array]:
    """c_l for each node and Stokes parameter: on the map's own level, and on all the coarse ones."""
    team, unknowns = equations.unknowns.team, equations.unknowns
    tiles, owned = equations.pointing.tiles, unknowns.owned_pixels[:, None]
    responses = dict(zip(tiles, team.map(responses_of, tiles), strict=True))
    weight = equations.sky_blocks[:, :1]
    kinds = []
    for kind in range(1 + (unknowns.stokes == 3)):
        sums = np.empty((len(weight), levels + 1), order="F")
        for level in range(levels + 1):
            of_tile = {tile: float(response[kind, level]) for tile, response in responses.items()}
            least, most = min(of_tile.values(), default=np.inf), max(of_tile.values(), default=0.0)
            if max(team.gather(most)) < _ALIKE * min(team.gather(least)):
                sums[:, [level]] = weight * equations.mean_response(of_tile.__getitem__)
            else:
                sums[:, level] = equations.summed_weights(of_tile.__getitem__)[:, 0]
        coarse = restricted(np.hstack([weight, sums]) * owned)
        inverse = coarse[:, :1] / np.maximum(coarse[:, 1:], 1e-300)
        nodes = np.arange(len(coarse))
        level_of = _levels_of(len(coarse), cuts)
        gain = np.maximum(inverse[nodes, level_of] - inverse[nodes, level_of - 1], 0)
        kinds.append((weight[:, 0] / np.maximum(sums[:, 0], 1e-300), gain))
    fine, gains = (np.stack([kinds[min(s, 1)][part] for s in range(unknowns.stokes)], axis=1) for part in (0, 1))
    return fine, gains


def _gap_interpolation(equations: NormalEquations) -> Any:
    """A smooth change of the sky carries each flagged sample along, on the line between the good ones around it."""
    pointing, unknowns = equations.pointing, equations.unknowns
    if not unknowns.team.sum(unknowns.gap_keys.size):
        return None
    parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for tile in pointing.tiles:
        columns: Any = pointing.of(tile).sky[0]
        bad = pointing.is_flagged(columns.places)
        gaps, good = tile.half + np.flatnonzero(bad[tile.core]), np.flatnonzero(~bad)
        if not (gaps.size and good.size):
            continue
        after = np.searchsorted(good, gaps)
        left, right = good[np.maximum(after - 1, 0)], good[np.minimum(after, len(good) - 1)]
        share = np.clip((gaps - left) / np.maximum(right - left, 1), 0, 1)
        rows = columns.places[gaps].astype(int) - unknowns.gaps.start
        for ends, shares in ((left, 1 - share), (right, share)):
            nodes, weights = columns.places[ends, None].astype(int), shares[:, None]
            if not pointing.form.is_pixelised:
                nodes = columns.corners[columns.places[ends] // unknowns.stokes].astype(int)
                weights = weights * corner_weights(columns.fractions[ends])
            for s in range(unknowns.stokes):
                response = columns.response[ends, s - 1, None] if s else 1
                parts.append(((weights * response).ravel(), np.repeat(rows, nodes.shape[1]), (nodes + s).ravel()))
    values, rows, nodes = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, nodes)), (len(unknowns.gap_keys), unknowns.sky.stop))
