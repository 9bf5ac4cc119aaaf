"""What a beam reads from a band-limited sky at any direction and angle, and the transpose of that.

The reading is A_0 + sum over k of A_k cos(k psi) + B_k sin(k psi), where (A_k, B_k) is a field of spin k (Wandelt and
Gorski 2001). Each is tabulated as a plane of spline coefficients. ducc0's own ``totalconvolve`` takes three times as
long here: it transforms T, E and B apart, and interpolates in psi too.
"""

from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from ducc0 import fft, sht

from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.instrument.splines import MARGIN, attenuation, read_planes, spread_planes


class Part(NamedTuple):
    """The ``modes`` of a beam that act on some ``rows`` of the sky's T, E and B."""

    rows: slice
    modes: Array


def parts_of(modes: Array, stokes: int, efficiency: float, has_plate: bool) -> list[Part]:
    """One part, if the polariser is fixed to the beam. An ideal plate turns the polariser and leaves the beam.

    Then there are three, for ``plate_factors`` to weigh: I, and Q and U with the polariser at 0 and at 45 degrees.
    """
    modes = modes * np.array([1, efficiency, efficiency])[:, None, None]
    if not has_plate:
        return [Part(slice(0, stokes), modes[:stokes])]
    turned = np.array([-modes[2], modes[1]])
    return [Part(slice(0, 1), modes[:1]), Part(slice(1, 3), modes[1:]), Part(slice(1, 3), turned)]


def plate_factors(plate_psi: Array, part: int) -> Array | float:
    """The weight of part number 0, 1 or 2 in each sample: 1, cos 2 plate_psi or sin 2 plate_psi."""
    return (np.cos, np.sin)[part - 1](2 * plate_psi) if part else 1.0


class Convolver:
    """Orders k whose modes are all below ``negligible`` are left out. The grid is ``oversampling`` times Nyquist's.

    The sky's coefficients are in healpy's order. They may be those under a round ``window``, which is then undone.
    ``where`` has the rows theta, phi from 0 to 2 pi, and the beam's angle.
    """

    def __init__(self, part: Part, negligible: float, oversampling: float, window: Array | None = None) -> None:
        self._rows, self._lmax = part.rows, part.modes.shape[2] - 1
        self._orders = np.union1d([0], np.flatnonzero(np.abs(part.modes).max(axis=(0, 2)) > negligible))
        modes = part.modes if window is None else part.modes / window[[0, 1, 1]][part.rows, None]
        # For each order k: the factors, by l, that turn the sky's T, E and B into A_k, and for k > 0 into B_k.
        self._mixing = [np.array([modes[:, 0].real])]
        self._mixing += [-2 * np.array([modes[:, k].real, modes[:, k].imag]) for k in self._orders[1:]]
        coarse = fft.good_size(self._lmax + 1, True)
        self._theta = (np.arange(coarse) + 0.5) * np.pi / coarse
        self._rings = fft.good_size(max(int(oversampling * coarse), 2 * MARGIN), True)
        self._spins = np.repeat(self._orders, 2)[1:]  # of each plane: 0, then every other order twice
        self.shape = self._rings + 2 * MARGIN, 2 * self._rings + 2 * MARGIN, len(self._spins)

    def planes(self, alm: Array, dtype: Any = np.float64, threads: int = 1) -> Array:
        """Of shape (theta, phi, planes), with margins that go on over the poles and round the axis."""
        kind = np.result_type(dtype, np.complex64)
        coarse = self._coarse(kind)
        for k, mixing in zip(self._orders, self._mixing, strict=True):
            mixed = np.zeros((len(mixing), alm.shape[1]), kind)
            _add_mixed(mixed, mixing, alm[self._rows])
            sht.alm2leg(alm=mixed, leg=self._of_order(coarse, k), **self._legendre(k, threads))
        rings = np.zeros((self.shape[0], self._rings + 1, self.shape[2]), kind)
        kept = rings[:, : self._lmax + 1]
        self._resample(coarse, kept[MARGIN:-MARGIN], threads)
        # The rings beyond a pole mirror those before it.
        kept[:MARGIN] = kept[2 * MARGIN - 1 : MARGIN - 1 : -1] * self._parities()
        kept[-MARGIN:] = kept[-MARGIN - 1 : -2 * MARGIN - 1 : -1] * self._parities()
        del coarse
        planes = np.empty(self.shape, dtype)
        fft.c2r(rings, (1,), 2 * self._rings, False, out=planes[:, MARGIN:-MARGIN], nthreads=threads)
        planes[:, :MARGIN], planes[:, -MARGIN:] = planes[:, -2 * MARGIN : -MARGIN], planes[:, MARGIN : 2 * MARGIN]
        return planes

    def gather(self, planes: Array, alm: Array, threads: int = 1) -> None:
        """Add the transpose of ``planes`` to the coefficients. The planes are spoilt."""
        planes[:, -2 * MARGIN : -MARGIN] += planes[:, :MARGIN]
        planes[:, MARGIN : 2 * MARGIN] += planes[:, -MARGIN:]
        kept = fft.r2c(planes[:, MARGIN:-MARGIN], (1,), nthreads=threads)[:, : self._lmax + 1]
        kept[2 * MARGIN - 1 : MARGIN - 1 : -1] += kept[:MARGIN] * self._parities()
        kept[-MARGIN - 1 : -2 * MARGIN - 1 : -1] += kept[-MARGIN:] * self._parities()
        coarse = self._coarse(kept.dtype)
        self._resample(kept[MARGIN:-MARGIN], coarse, threads)
        for k, mixing in zip(self._orders, self._mixing, strict=True):
            sums = sht.leg2alm(leg=self._of_order(coarse, k), **self._legendre(k, threads))
            _add_mixed(alm[self._rows], np.ascontiguousarray(mixing.swapaxes(0, 1)), sums)

    def read(self, planes: Array, where: Array) -> Array:
        """A sample for each column of ``where``."""
        return read_planes(planes, self._orders, where)

    def spread(self, planes: Array, where: Array, samples: Array) -> None:
        """Add the transpose of ``read`` to the planes."""
        spread_planes(planes, self._orders, where, samples)

    def _coarse(self, kind: Any) -> Array:
        """Of shape (theta, m, planes), and laid out as the Legendre transforms like it."""
        return np.empty((len(self._spins), self._lmax + 1, len(self._theta)), kind).T

    def _of_order(self, coarse: Array, k: int) -> Array:
        """A view of the one or two planes of order k, in the shape (planes, theta, m)."""
        return np.moveaxis(coarse, 2, 0)[np.searchsorted(self._spins, k) : np.searchsorted(self._spins, k, "right")]

    def _legendre(self, k: int, threads: int) -> dict[str, Any]:
        return {"lmax": self._lmax, "theta": self._theta, "spin": int(k), "nthreads": threads}

    def _parities(self) -> Array:
        """The sign that each m of each plane takes on going over a pole."""
        return 1 - 2 * ((np.arange(self._lmax + 1)[:, None] + self._spins) % 2)

    def _resample(self, source: Array, target: Array, threads: int) -> None:
        """Between the two sets of rings, undoing the splines' attenuation. Either way is the other's transpose.

        In theta, each m is a series of cosines or of sines, by its parity. The source is spoilt.
        """
        real, undone = source.real.dtype, 1 / attenuation(np.arange(self._lmax + 1) * np.pi / self._rings)
        source, target = source[..., None].view(real), target[..., None].view(real)
        # Runs of planes whose spins are all even or all odd.
        edges = np.flatnonzero(np.diff(self._spins % 2, prepend=-1, append=-1))
        for (lo, hi), first_m in product(pairwise(edges), (0, 1)):
            odd = (first_m + self._spins[lo]) % 2
            transform, terms = (fft.dst if odd else fft.dct), self._lmax + 1 - odd
            old, new = source[:, first_m::2, lo:hi], target[:, first_m::2, lo:hi]
            transform(old, 2, (0,), out=old, nthreads=threads)
            factors = np.outer(undone[odd:], undone[first_m::2] / (2 * len(self._theta))).astype(real)
            np.multiply(old[:terms], factors[:, :, None, None], out=new[:terms])
            new[terms:] = 0
            transform(new, 3, (0,), out=new, nthreads=threads)


@kernel
def _add_mixed(out: Array, mixing: Array, alm: Array) -> None:
    """out[i] += sum over j of mixing[i, j, l] alm[j], for coefficients in healpy's order."""
    start, count = 0, mixing.shape[2]
    for m in range(count):
        for i in range(len(out)):
            for j in range(len(alm)):
                sums, factors, values = out[i, start:], mixing[i, j, m:], alm[j, start:]
                for n in range(count - m):
                    sums[n] += factors[n] * values[n]
        start += count - m
