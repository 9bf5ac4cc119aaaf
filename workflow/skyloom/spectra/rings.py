"""Harmonic transforms of a part of the sky, whose cost follows the HEALPix rings that it touches."""

from collections.abc import Iterator, Sequence

import numpy as np
from ducc0 import sht
from ducc0.healpix import Healpix_Base

from skyloom.core.arrays import Array, slabs
from skyloom.core.compiled import kernel

_BLOCK_COEFFICIENTS = 1 << 19


class Rings:
    """Maps are given on ``pixels``, which are sorted RING numbers, as one row for spin 0 and two for any other.

    A map of spin s > 0 is -sum (G + iC) sY_lm, as in HEALPix: for Q and U, G is E and C is B.
    """

    def __init__(self, nside: int, pixels: Array, threads: int) -> None:
        self.nside, self.pixels, self._threads = nside, pixels, threads
        self.pixel_sr = np.pi / (3 * nside**2)
        every = Healpix_Base(nside, "RING").sht_info()
        starts = every["ringstart"].astype(np.int64)
        counts = np.diff(np.searchsorted(pixels, starts), append=len(pixels))
        used = counts > 0
        lengths = every["nphi"][used].astype(np.int64)
        packed = np.cumsum(lengths) - lengths
        self._theta, self._size = every["theta"][used], int(lengths.sum())
        self._layout = {"nphi": every["nphi"][used], "phi0": every["phi0"][used], "ringstart": packed.astype(np.uint64)}
        self._places = pixels + np.repeat(packed - starts[used], counts[used])

    def _spread(self, values: Array) -> Array:
        whole = np.zeros((len(values), self._size))
        whole[:, self._places] = values * self.pixel_sr
        return whole

    def blocks(self, maps: Sequence[tuple[Array, int]], lmax: int) -> Iterator[tuple[int, list[Array]]]:
        """Sums over pixels of each (map, spin), a few m at a time: all a_lm at once would take gigabytes.

        Yields the first m, and each map's coefficients in the shape (rows, m, l).
        """
        fourier = [
            (sht.map2leg(map=self._spread(values), mmax=lmax, nthreads=self._threads, **self._layout), spin)
            for values, spin in maps
        ]
        for first, stop in slabs(0, lmax + 1, max(16, _BLOCK_COEFFICIENTS // (lmax + 1))):
            m = np.arange(first, stop, dtype=np.uint64)
            options = {"lmax": lmax, "theta": self._theta, "mval": m, "mstart": (m - first) * (lmax + 1)}
            found = [np.zeros((len(leg), len(m), lmax + 1), complex) for leg, _ in fourier]
            for alm, (leg, spin) in zip(found, fourier, strict=True):
                flat = alm.reshape(len(leg), -1)
                sht.leg2alm(leg=leg[:, :, first:stop], alm=flat, spin=spin, nthreads=self._threads, **options)
            yield first, found

    def analyse(self, values: Array, lmax: int, iterations: int) -> Array:
        """The a_lm of one scalar map, in healpy's order, refined by Jacobi iterations."""
        options = {"lmax": lmax, "spin": 0, "theta": self._theta, "nthreads": self._threads, **self._layout}
        whole = self._spread(values[None])
        alm = sht.adjoint_synthesis(map=whole, **options)
        for _ in range(iterations):
            alm += sht.adjoint_synthesis(map=whole - self.pixel_sr * sht.synthesis(alm=alm, **options), **options)
        return alm[0]

    def synthesise(self, alm: Array, lmax: int, spin: int = 0) -> Array:
        """The map of a scalar's a_lm, or of G alone."""
        options = {"theta": self._theta, "mode": "GRAD_ONLY" if spin else "STANDARD", **self._layout}
        return sht.synthesis(alm=alm[None], lmax=lmax, spin=spin, nthreads=self._threads, **options)[:, self._places]


@kernel
def block_power(a: Array, b: Array, first_m: int) -> Array:
    """What one of ``Rings.blocks`` adds to the cross-spectrum of two real fields."""
    power = np.zeros(a.shape[1])
    for row in range(a.shape[0]):
        m = first_m + row
        for ell in range(m, a.shape[1]):
            power[ell] += (2 if m else 1) * (a[row, ell].real * b[row, ell].real + a[row, ell].imag * b[row, ell].imag)
    return power / (2 * np.arange(a.shape[1]) + 1)
