"""What the beam and the pixels do to each multipole. Rows are temperature and polarisation."""

from functools import cache

import numpy as np
from ducc0.healpix import Healpix_Base

from skyloom.core.arrays import Array, slabs
from skyloom.spectra.wigner import wigner_sums

_SAMPLED_PIXELS = 768
_POINTS_PER_SIDE = 8
_SEPARATIONS_AT_ONCE = 128
_FAINTEST_USABLE = 0.025  # below this window, deconvolution damps Q and U by over 1%


def beam_window(fwhm_arcmin: float, lmax: int) -> Array:
    """A Gaussian's: exp(-sigma^2 [l (l + 1) - s^2] / 2) for spin s = 0 and 2."""
    sigma_rad, ell = np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2)), np.arange(lmax + 1)
    return np.exp(-0.5 * sigma_rad**2 * np.array([ell * (ell + 1), ell * (ell + 1) - 4]))


def usable_lmax(window: Array) -> int:
    """The last multipole before the window that a map records becomes too faint to remove."""
    return max(2, int(np.argmax(np.append(window.min(axis=0), 0) < _FAINTEST_USABLE)) - 1)


@cache
def pixel_window(nside: int, lmax: int) -> Array:
    """w_l^2 is the mean of the Wigner function d^l_ss over pairs of points in one pixel."""
    separations_rad, weights = _separations(nside)
    window, each_alone = np.zeros((2, lmax + 1)), np.arange(lmax + 2)
    for row, spin in zip(window, (0, 2), strict=True):
        for lo, hi in slabs(0, len(weights), _SEPARATIONS_AT_ONCE):
            row += wigner_sums((spin, spin), separations_rad[lo:hi], np.ones(lmax + 1), each_alone) @ weights[lo:hi]
    return np.sqrt(window)


def _separations(nside: int) -> tuple[Array, Array]:
    """A histogram of the angles between points in the same pixel."""
    count, points = 12 * nside**2, _POINTS_PER_SIDE**2
    # Evenly spaced RING numbers sample all latitudes by area; the odd stride varies the longitude.
    chosen = np.unique(
        ((np.arange(_SAMPLED_PIXELS) + np.arange(_SAMPLED_PIXELS) * 0.618034 % 1) * count / _SAMPLED_PIXELS).astype(int)
    )
    nested = Healpix_Base(nside, "RING").ring2nest(chosen)
    vectors = Healpix_Base(nside * _POINTS_PER_SIDE, "NEST").pix2vec(nested[:, None] * points + np.arange(points))
    squares = np.maximum(2 - 2 * vectors @ vectors.transpose(0, 2, 1), 0).ravel()
    # The centres of n by n sub-pixels spread less than the whole pixel, by 1 - 1/n^2.
    squares /= 1 - 1 / points
    bins = (np.sqrt(squares / squares.max()) * 1000).astype(int)
    counts = np.bincount(bins)
    chords = np.sqrt(np.bincount(bins, squares)[counts > 0] / counts[counts > 0])
    return 2 * np.arcsin(chords / 2), counts[counts > 0] / len(squares)
