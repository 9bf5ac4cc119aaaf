"""A band-limited sky as a vector of real numbers, and its values on rings."""

from typing import Any

import numpy as np
from ducc0 import sht

from skyloom.core.arrays import Array

_SPINS = ((slice(0, 1), 0), (slice(1, 3), 2))  # the rows of T, or I, have spin 0; those of E and B, or Q and U, 2


class Modes:
    """The vector holds the real and imaginary parts of T, or of T, E and B, in healpy's order.

    That runs through l for each m in turn, so the first ``lmax + 1`` coefficients have m = 0, and are real.
    The vector is scaled so that its norm is that of a full map at ``nside``, and it can stand beside other unknowns.
    """

    def __init__(self, lmax: int, stokes: int, nside: int) -> None:
        self.lmax, self.stokes, self.pixel_area = lmax, stokes, np.pi / (3 * nside**2)
        self.size = stokes * (lmax + 1) * (lmax + 2)

    def of_multipoles(self, values: Array) -> Array:
        """A vector from rows for temperature and polarisation, which hold a value for each l."""
        ell = np.concatenate([np.arange(m, self.lmax + 1) for m in range(self.lmax + 1)])
        rows = [0, 1, 1][: self.stokes]  # E and B share the row for polarisation
        return np.repeat(values[rows][:, ell], 2)  # for the real and the imaginary part

    def to_alm(self, vector: Array) -> Array:
        alm = vector.view(complex).reshape(self.stokes, -1) * np.sqrt(self.pixel_area / 2)
        alm[:, : self.lmax + 1] = np.sqrt(2) * alm[:, : self.lmax + 1].real
        return alm

    def from_sums(self, alm: Array) -> Array:
        """The transpose of ``to_alm``, for coefficients from an adjoint transform. Each m > 0 stands for -m too."""
        scaled = alm * np.sqrt(2 * self.pixel_area)
        scaled[:, : self.lmax + 1] = scaled[:, : self.lmax + 1].real / np.sqrt(2)
        return scaled.view(float).ravel()

    def on_rings(self, vector: Array, rings: dict[str, Any], threads: int) -> Array:
        """I, or I, Q and U, on rings as ducc0 describes them."""
        alm, options = self.to_alm(vector), {"lmax": self.lmax, "nthreads": threads, **rings}
        return np.concatenate([sht.synthesis(alm=alm[rows], spin=s, **options) for rows, s in _SPINS[: self.stokes]])

    def from_rings(self, maps: Array, rings: dict[str, Any], threads: int) -> Array:
        """The transpose of ``on_rings``."""
        options = {"lmax": self.lmax, "nthreads": threads, **rings}
        parts = [sht.adjoint_synthesis(map=maps[rows], spin=s, **options) for rows, s in _SPINS[: self.stokes]]
        return self.from_sums(np.concatenate(parts))
