"""Algebra of the per-pixel blocks: 1x1, or symmetric 3x3 stored as II, IQ, IU, QQ, QU, UU."""

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.compiled import inlined, kernel
from skyloom.core.parallel import Team

_LOST_PIVOT = 1e-12


class BlockSolver:
    """Solves each block by L D L^T.

    A singular block is solved in the directions that it does measure. Its pixel thus still absorbs
    its own signal, which would otherwise leak along the scan into other pixels.
    """

    def __init__(self, blocks: Array) -> None:
        self._blocks = np.ascontiguousarray(blocks) if blocks.shape[1] == 1 else blocks

    def solve(self, values: Array, out: Array) -> None:
        """Both arrays are flat, with the Stokes parameters of each pixel side by side."""
        _solve(self._blocks, values, out, 1.0)

    def solve_maps(self, maps: Array, out: Array, scale: float, team: Team) -> None:
        """The same times ``scale``, for arrays with a row for each pixel, on the team's threads."""
        team.in_slices(lambda part: _solve(self._blocks[part], maps[part].ravel(), out[part].ravel(), scale), len(maps))

    def root(self, maps: Array, *, transposed: bool = False) -> Array:
        """R or R^T times each row of ``maps``, where R^T R is the inverse of its block."""
        return _root(self._blocks, maps, transposed)

    def inverse(self, pixels: Array) -> Array:
        """The inverse blocks of some observed pixels, of shape (entries, pixels)."""
        return 1 / self._blocks[pixels].T if self._blocks.shape[1] == 1 else _invert(self._blocks, pixels)


@inlined
def _factors(ii: float, iq: float, iu: float, qq: float, qu: float, uu: float) -> tuple[float, ...]:
    """Three inverse pivots, then the three entries of L. Finding them anew is as quick as fetching them."""
    d0 = 1 / ii if ii > 0 else 0.0
    l10, l20 = iq * d0, iu * d0
    pivot = qq - l10 * iq
    d1 = 1 / pivot if pivot > _LOST_PIVOT * ii else 0.0
    l21 = (qu - l20 * iq) * d1
    pivot = uu - l20 * iu - l21 * (qu - l20 * iq)
    d2 = 1 / pivot if pivot > _LOST_PIVOT * ii * (1 + l21 * l21) else 0.0
    return d0, d1, d2, l10, l20, l21


@kernel
def _invert(b: Array, pixels: Array) -> Array:
    inverse = np.empty((6, len(pixels)))
    for i, p in enumerate(pixels):
        d0, d1, d2, l10, l20, l21 = _factors(b[p, 0], b[p, 1], b[p, 2], b[p, 3], b[p, 4], b[p, 5])
        m20 = l10 * l21 - l20
        inverse[:3, i] = d0 + d1 * l10**2 + d2 * m20**2, -d1 * l10 - d2 * m20 * l21, d2 * m20
        inverse[3:, i] = d1 + d2 * l21**2, -d2 * l21, d2
    return inverse


@kernel
def _solve(b: Array, values: Array, out: Array, scale: float) -> None:
    if b.shape[1] == 1:
        weights = b.ravel()
        for p in range(len(b)):
            out[p] = scale * values[p] / weights[p] if weights[p] > 0 else 0.0
        return
    for p in range(len(b)):
        d0, d1, d2, l10, l20, l21 = _factors(b[p, 0], b[p, 1], b[p, 2], b[p, 3], b[p, 4], b[p, 5])
        i = scale * values[3 * p]
        q = scale * values[3 * p + 1] - l10 * i
        u = (scale * values[3 * p + 2] - l20 * i - l21 * q) * d2
        q = q * d1 - l21 * u
        out[3 * p], out[3 * p + 1], out[3 * p + 2] = i * d0 - l10 * q - l20 * u, q, u


@kernel
def _root(b: Array, maps: Array, transposed: bool) -> Array:
    out = np.empty_like(maps)
    for p in range(len(b)):
        if b.shape[1] == 1:
            out[p, 0] = maps[p, 0] / np.sqrt(b[p, 0]) if b[p, 0] > 0 else 0.0
            continue
        d0, d1, d2, l10, l20, l21 = _factors(b[p, 0], b[p, 1], b[p, 2], b[p, 3], b[p, 4], b[p, 5])
        if transposed:
            u = np.sqrt(d2) * maps[p, 2]
            q = np.sqrt(d1) * maps[p, 1] - l21 * u
            out[p, 0], out[p, 1], out[p, 2] = np.sqrt(d0) * maps[p, 0] - l10 * q - l20 * u, q, u
        else:
            q = maps[p, 1] - l10 * maps[p, 0]
            u = maps[p, 2] - l20 * maps[p, 0] - l21 * q
            out[p, 0], out[p, 1], out[p, 2] = np.sqrt(d0) * maps[p, 0], np.sqrt(d1) * q, np.sqrt(d2) * u
    return out


@kernel
def add_block_product(blocks: Array, x: Array, out: Array) -> None:
    """out += blocks x, on flat arrays."""
    for p in range(len(blocks)):
        if blocks.shape[1] == 1:
            out[p] += blocks[p, 0] * x[p]
        else:
            i, q, u = x[3 * p], x[3 * p + 1], x[3 * p + 2]
            out[3 * p] += blocks[p, 0] * i + blocks[p, 1] * q + blocks[p, 2] * u
            out[3 * p + 1] += blocks[p, 1] * i + blocks[p, 3] * q + blocks[p, 4] * u
            out[3 * p + 2] += blocks[p, 2] * i + blocks[p, 4] * q + blocks[p, 5] * u


@kernel
def reciprocal_condition(blocks: Array) -> Array:
    """Smallest over largest eigenvalue, by the trigonometric solution of the cubic; zero if unobserved."""
    rcond = np.zeros(len(blocks))
    for p in range(len(blocks)):
        if blocks[p, 0] <= 0 or blocks.shape[1] == 1:
            rcond[p] = blocks[p, 0] > 0
            continue
        ii, iq, iu, qq, qu, uu = blocks[p]
        mean = (ii + qq + uu) / 3
        a, b, c = ii - mean, qq - mean, uu - mean
        spread = np.sqrt((a * a + b * b + c * c + 2 * (iq * iq + iu * iu + qu * qu)) / 6)
        determinant = a * (b * c - qu * qu) - iq * (iq * c - qu * iu) + iu * (iq * qu - b * iu)
        angle = np.arccos(min(1.0, max(-1.0, determinant / (2 * spread**3)))) / 3
        smallest = mean + 2 * spread * np.cos(angle + 2 * np.pi / 3)
        rcond[p] = max(0.0, smallest / (mean + 2 * spread * np.cos(angle)))
    return rcond


@kernel
def accumulate_blocks(sums: Array, scales: Array, index: Array, response: Array, step: int) -> None:
    """Per pixel: the hits, then the upper triangle of the weighted P^T P."""
    for r in range(scales.size):
        scale, where, weights = scales[r], index[r * step : (r + 1) * step], response[r * step :]
        for i in range(where.size):
            pixel = where[i] // 3 if response.size else where[i]
            if pixel >= sums.shape[0]:  # a flagged sample
                continue
            sums[pixel, 0] += 1
            sums[pixel, 1] += scale
            if response.size:
                q, u = 1.0 * weights[i, 0], 1.0 * weights[i, 1]
                sums[pixel, 2] += scale * q
                sums[pixel, 3] += scale * u
                sums[pixel, 4] += scale * q * q
                sums[pixel, 5] += scale * q * u
                sums[pixel, 6] += scale * u * u
