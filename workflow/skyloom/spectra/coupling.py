"""How weights couple multipoles, and the inverse of that (MASTER; Hivon et al. 2002).

Weights multiply the sky's correlation function by their own, xi. So the coupling of l' into l is

    K[l, l'] = (2 l' + 1) / 2  integral of  d^l(theta) xi(theta) d^l'(theta)  over cos(theta),

which Gauss-Legendre quadrature gives exactly. Summing l into bands first means that K itself is never formed.

Ranges of l are given by their first multipoles, with the end of the last one appended. ``edges`` are those of the bands
that the user gets, ``spans`` the same continued over all l, and ``cuts`` those of the pieces that spans are solved in.
"""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from ducc0.misc import GL_thetas, GL_weights
from scipy.linalg import block_diag

from skyloom.core.arrays import Array, slabs
from skyloom.core.errors import Refusal
from skyloom.spectra.weighting import Weighting
from skyloom.spectra.wigner import wigner_sums

_MOST_PIECES, _ANGLES_AT_ONCE = 800, 512
_WELL_CONDITIONED, _SINGULAR = 100, 1e8
T, E, B = range(3)
TT, EE, BB, TE, TB, EB = range(6)  # as in harmonics.SPECTRA


class Decoupling(NamedTuple):
    """Both have shape (spectra, bands, spectra, multipoles): ``matrix`` acts on pseudo-spectra, ``windows`` on C_l."""

    matrix: Array
    windows: Array


class _Kernel:
    """K for a pair of fields. Of two polarised ones, ``sign`` 1 couples EE + BB, and -1 couples EE - BB, or EB."""

    def __init__(self, weighting: Weighting, spectra: Array, fields: tuple[int, int], sign: int = 1) -> None:
        self._reach = reach = (spectra.shape[-1] - 1) // 2
        self._theta, quadrature = GL_thetas(2 * reach + 1), GL_weights(2 * reach + 1, 1) / (4 * np.pi)
        first, second = (0 if field == T else 2 for field in fields)
        self._sky_spins, self._terms, (gradient, curl) = (first, sign * second), [], spectra
        for i, j in product(*(weighting.of_field[field] for field in fields)):
            one, other = weighting.windows[i], weighting.windows[j]
            power = (gradient[i, j] + sign * curl[i, j]) * (2 * np.arange(2 * reach + 1) + 1) / (4 * np.pi)
            xi = wigner_sums((one.spin, sign * other.spin), self._theta, power, np.array([0, len(power)]))[0]
            spins = (first - one.spin, sign * (second - other.spin))
            self._terms.append((spins, one.factor(reach) * other.factor(reach), xi * quadrature))

    def _means(self, cuts: Array) -> Array:
        """The mean of d^l xi over the l of each piece, at each angle, times the quadrature's weight."""
        sums = sum(wigner_sums(spins, self._theta, factor, cuts) * xi for spins, factor, xi in self._terms)
        return sums / np.diff(cuts)[:, None]

    def between(self, cuts: Array) -> Array:
        """The mean pseudo-spectrum in each piece, from unit C_l in each."""
        modes = 2.0 * np.arange(self._reach + 1) + 1
        return self._means(cuts) @ wigner_sums(self._sky_spins, self._theta, modes, cuts).T

    def response(self, rows: Array, cuts: Array) -> Array:
        """What these combinations of the pieces gain from each C_l."""
        left, ell = rows @ self._means(cuts), np.arange(self._reach + 2)
        total = np.zeros((len(rows), self._reach + 1))
        for a, b in slabs(0, len(self._theta), _ANGLES_AT_ONCE):
            total += left[:, a:b] @ wigner_sums(self._sky_spins, self._theta[a:b], 2.0 * ell + 1, ell).T
        return total


# Spectra that are solved for together. Each kernel comes with its share in the coupling of spectrum j into spectrum i.
_System = list[tuple[_Kernel, Array]]


def band_means(edges: Array, lmax: int) -> Array:
    """The matrix, of shape (bands, lmax + 1), that averages C_l in each band."""
    ell = np.arange(lmax + 1)
    return ((edges[:-1, None] <= ell) & (ell < edges[1:, None])) / np.diff(edges)[:, None]


def decouple(weighting: Weighting, smoothing: Array, edges: Array) -> Decoupling:
    """``smoothing`` is the beam and pixel factor on each spectrum, up to the last multipole solved for."""
    count, reach = len(smoothing), smoothing.shape[1] - 1
    # A plain sum over pixels sees the mask as a comb of points. With that comb's spectrum taken as far
    # as it can couple two multipoles, aliasing is corrected along with the mask.
    spectra = weighting.window_spectra(2 * reach)

    # Purifying discards most of the lowest B modes, so solving for those one by one would only amplify their noise.
    # EB keeps its pieces, which hold back the variance of the large E modes there.
    pure = count > 1 and len(weighting.of_field[B]) > 1

    def alone(fields: tuple[int, int], row: int, sign: int = 1) -> Array:
        """The matrix and the windows of a spectrum that couples only to itself."""
        system = [(_Kernel(weighting, spectra, fields, sign), np.ones((1, 1)))]
        return _invert(system, smoothing[row], edges, 0 if row == TT else 2, [pure and fields == (T, B)])[:, 0, :, 0]

    result = np.zeros((2, count, len(edges) - 1, count, reach + 1))  # the two fields of a Decoupling
    result[:, TT, :, TT] = alone((T, T), TT)
    if count == 1:
        return Decoupling(*result)
    result[:, TE, :, TE], result[:, EB, :, EB] = alone((T, E), TE), alone((E, B), EB, -1)
    if weighting.of_field[E] == weighting.of_field[B]:
        # EE + BB and EE - BB each couple only to themselves, the latter as EB does.
        total, difference = alone((E, E), EE), result[:, EB, :, EB]
        result[:, EE, :, EE] = result[:, BB, :, BB] = (total + difference) / 2
        result[:, EE, :, BB] = result[:, BB, :, EE] = (total - difference) / 2
        result[:, TB, :, TB] = result[:, TE, :, TE]
    else:
        system = [
            (_Kernel(weighting, spectra, (field, field), sign), np.array(shares) / 2)
            for sign in (1, -1)
            for field, shares in ((E, [[1, sign], [0, 0]]), (B, [[0, 0], [sign, 1]]))
        ]
        both = slice(EE, BB + 1)
        result[:, both, :, both] = _invert(system, smoothing[EE], edges, 2, [False, pure])
        result[:, TB, :, TB] = alone((T, B), TB)
    return Decoupling(*result)


def _merging(cuts: Array, spans: Array, smoothing: Array) -> tuple[Array, Array]:
    """Matrices that average pieces into spans, and that spread a span's flat C_l over its pieces."""
    inside = (spans[:-1, None] <= cuts[:-1]) & (cuts[:-1] < spans[1:, None])
    mean = inside * np.diff(cuts) / np.diff(spans)[:, None]
    factors = np.maximum(band_means(cuts, len(smoothing) - 1) @ smoothing, 1e-300)
    return mean, inside.T * factors[:, None] / (mean @ factors)


def _invert(system: _System, smoothing: Array, edges: Array, lowest: int, whole: list[bool]) -> Array:
    """Solve in pieces of bands as narrow as the mask allows, so that a steep spectrum biases little.

    The solve starts at l = ``lowest``. The spectra that are marked in ``whole`` are solved in whole bands.
    Returns a Decoupling's two arrays, stacked, for the system's spectra.
    """
    reach, width, count = len(smoothing) - 1, int(edges[1] - edges[0]), len(whole)
    spans = np.array([*range(lowest, edges[0]), *edges, *range(edges[-1] + width, reach + 1, width), reach + 1])
    spans, step = np.unique(spans), 1 + reach // _MOST_PIECES
    while True:  # ``step``, the width of a piece, doubles until the coupling can be inverted safely
        parts = [np.linspace(a, b, max(1, (b - a) // step) + 1) for a, b in pairwise(spans)]
        cuts = np.unique(np.concatenate(parts).astype(int))
        own_cuts = [spans if is_whole else cuts for is_whole in whole]
        merge, spread = (
            block_diag(*blocks) for blocks in zip(*(_merging(cuts, own, smoothing) for own in own_cuts), strict=True)
        )
        square = merge @ sum(np.kron(shares, kernel.between(cuts)) for kernel, shares in system) @ spread
        condition = np.linalg.cond(square, 1)
        if condition < _WELL_CONDITIONED or (step >= width and (lowest == 2 or condition < _SINGULAR)):
            break
        if step >= width:  # too little sky to tell the monopole and dipole from the first band
            return _invert(system, smoothing, edges, 2, whole)
        step *= 2
    if not condition < _SINGULAR:
        raise Refusal("'bin_width' is too small for this little sky: the bands cannot be told apart; raise it")
    means, bands = band_means(cuts, reach), band_means(edges, reach)
    unknowns = (band_means(own, reach) for own in own_cuts)
    # From the pieces' solutions to the bands, with the beam and the pixels divided out.
    unsmoothed = block_diag(*(bands @ (own > 0).T / np.maximum(own @ smoothing, 1e-300) for own in unknowns))
    solved = np.linalg.solve(square.T, unsmoothed.T).T @ merge
    solved = solved.reshape(-1, count, len(means))
    windows = np.zeros((len(solved), count, reach + 1))
    for kernel, shares in system:
        i = np.flatnonzero(shares[:, 0])[0]  # each kernel feeds one pseudo-spectrum
        windows += kernel.response(solved[:, i], cuts)[:, None] * shares[i][:, None] * smoothing
    return np.array([solved @ means, windows]).reshape(2, count, -1, count, reach + 1)
