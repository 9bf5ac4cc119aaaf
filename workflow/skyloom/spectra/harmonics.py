"""Spherical harmonic transforms of RING maps, in healpy's conventions."""

from functools import cache
from typing import Any

import numpy as np
from ducc0 import sht
from ducc0.healpix import Healpix_Base

from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.maps.pixels import nside_of

SPECTRA = ("TT", "EE", "BB", "TE", "TB", "EB")
PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))  # the fields of each, of T, E and B
_PARTS = ((slice(0, 1), 0), (slice(1, 3), 2))


@cache
def _rings(nside: int) -> dict[str, Any]:
    return Healpix_Base(nside, "RING").sht_info()


def multipoles(lmax: int) -> Array:
    """The l of each coefficient."""
    return np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])


def up_to(by_multipole: Array, lmax: int) -> Array:
    """Rows that start at l = 0, cut at ``lmax`` or continued to it with zeros."""
    return np.pad(by_multipole, [(0, 0), (0, max(0, lmax + 1 - by_multipole.shape[1]))])[:, : lmax + 1]


def synthesise(alm: Array, nside: int, lmax: int, threads: int = 1) -> Array:
    """T, or T, E and B, to I, or I, Q and U."""
    options = {"lmax": lmax, "nthreads": threads, **_rings(nside)}
    return np.concatenate(
        [sht.synthesis(alm=alm[rows], spin=spin, **options) for rows, spin in _PARTS if len(alm[rows])]
    )


def analyse(maps: Array, lmax: int, iterations: int = 3, threads: int = 1) -> Array:
    """HEALPix's analysis: a sum over pixels, refined by Jacobi iterations."""
    nside = nside_of(maps)
    options = {"lmax": lmax, "nthreads": threads, **_rings(nside)}

    def summed(values: Array) -> Array:
        parts = [
            sht.adjoint_synthesis(map=values[rows], spin=spin, **options) for rows, spin in _PARTS if len(values[rows])
        ]
        return np.concatenate(parts) * (4 * np.pi / values.shape[1])

    alm = summed(maps)
    for _ in range(iterations):
        alm += summed(maps - synthesise(alm, nside, lmax, threads))
    return alm


def cross_spectra(a: Array, b: Array, lmax: int) -> Array:
    """TT, or all of ``SPECTRA``. Mixed spectra of two maps are the mean of both orders."""
    pairs = PAIRS[: 1 if len(a) == 1 else 6]
    return np.array([(_cross(a[i], b[j], lmax) + _cross(a[j], b[i], lmax)) / 2 for i, j in pairs])


@kernel
def _cross(a: Array, b: Array, lmax: int) -> Array:
    """C_l = sum over m of a_lm b_lm* / (2l + 1). Each m > 0 stands for -m too."""
    power, i = np.zeros(lmax + 1), 0
    for m in range(lmax + 1):
        for ell in range(m, lmax + 1):
            power[ell] += (2 if m else 1) * (a[i].real * b[i].real + a[i].imag * b[i].imag) / (2 * ell + 1)
            i += 1
    return power
