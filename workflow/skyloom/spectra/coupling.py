"""How a mask couples multipoles, and the inverse of that (MASTER; Hivon et al. 2002)."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from ducc0.misc.experimental import coupling_matrix_rect

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.spectra.harmonics import analyse, cross_spectra

_MOST_PIECES = 800
_WELL_CONDITIONED, _SINGULAR = 100, 1e8


class Decoupling(NamedTuple):
    """Both have shape (spectra, bands, spectra, multipoles): ``matrix`` acts on pseudo-spectra, ``windows`` on C_l."""

    matrix: Array
    windows: Array


def band_means(edges: Array, lmax: int) -> Array:
    ell = np.arange(lmax + 1)
    return ((edges[:-1, None] <= ell) & (ell < edges[1:, None])) / np.diff(edges)[:, None]


def decouple(weights: Array, smoothing: Array, edges: Array, threads: int) -> Decoupling:
    """``smoothing`` is the beam and pixel factor on each spectrum, up to the last multipole solved for."""
    count, reach = len(smoothing), smoothing.shape[1] - 1
    # A plain sum over pixels sees the mask as a comb of points. With that comb's spectrum taken as far
    # as it can couple two multipoles, aliasing is corrected along with the mask.
    lmax = 2 * reach
    alm = analyse(weights[None], lmax, 0, threads)
    kinds = (0, 1, 4) if count > 1 else (0,)
    kernels = np.empty((4 if count > 1 else 1, reach + 1, reach + 1))
    coupling_matrix_rect(np.repeat(cross_spectra(alm, alm, lmax), len(kinds), axis=0), kinds, kernels, threads)
    kernels *= 2 * np.arange(reach + 1) + 1
    result = np.zeros((2, count, len(edges) - 1, count, reach + 1))
    result[:, 0, :, 0] = _invert(kernels[0], smoothing[0], edges, 0)
    if count > 1:
        _, mixed, plus, minus = kernels
        # EE + BB and EE - BB each couple only to themselves.
        total, difference = (_invert(plus + sign * minus, smoothing[1], edges, 2) for sign in (1, -1))
        result[:, 1, :, 1] = result[:, 2, :, 2] = (total + difference) / 2
        result[:, 1, :, 2] = result[:, 2, :, 1] = (total - difference) / 2
        result[:, 3, :, 3] = result[:, 4, :, 4] = _invert(mixed, smoothing[3], edges, 2)
        result[:, 5, :, 5] = difference
    return Decoupling(*result)


def _invert(kernel: Array, smoothing: Array, edges: Array, lowest: int) -> Array:
    """Solve in pieces of bands as narrow as the mask allows, so that a steep spectrum biases little."""
    reach, width = len(kernel) - 1, int(edges[1] - edges[0])
    spans = [*range(lowest, edges[0]), *edges, *range(edges[-1] + width, reach + 1, width)]
    step = 1 + reach // _MOST_PIECES
    while True:
        cuts = [np.linspace(a, b, max(1, (b - a) // step) + 1) for a, b in pairwise([*spans, reach + 1])]
        means = band_means(np.unique(np.concatenate(cuts).astype(int)), reach)
        coupled = means @ kernel
        square = coupled @ (means > 0).T
        condition = np.linalg.cond(square, 1)
        if condition < _WELL_CONDITIONED or (step >= width and (lowest == 2 or condition < _SINGULAR)):
            break
        if step >= width:  # too little sky to tell the monopole and dipole from the first band
            return _invert(kernel, smoothing, edges, 2)
        step *= 2
    if not condition < _SINGULAR:
        raise Refusal("'bin_width' is too small for this little sky: the bands cannot be told apart; raise it")
    unsmoothed = band_means(edges, reach) @ (means > 0).T / np.maximum(means @ smoothing, 1e-300)
    solved = np.linalg.solve(square.T, unsmoothed.T).T
    return np.array([solved @ means, solved @ coupled * smoothing])
