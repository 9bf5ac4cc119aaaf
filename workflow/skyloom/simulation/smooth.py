"""A band-limited sky that can be read at any direction, with no pixels in between."""

from functools import cached_property
from typing import Any

import numpy as np
from ducc0.totalconvolve import Interpolator

from skyloom.core.arrays import Array
from skyloom.core.frames import Angles

_ACCURACY = 1e-7


class SmoothSky:
    """``alm`` are T, or T, E and B, in uK."""

    unit, source = "uK", "the simulated sky"

    def __init__(self, alm: Array, lmax: int, frame: str) -> None:
        self._alm, self._lmax, self.frame = alm, lmax, frame
        self.polarised = len(alm) == 3
        self._norm = np.sqrt((2 * np.arange(lmax + 1) + 1) / (4 * np.pi)).astype(complex)

    def at(self, angles: Angles) -> tuple[Array, Array | float]:
        """I, and Q cos 2psi + U sin 2psi if the angles include psi."""
        psi = np.zeros(len(angles.theta)) if angles.psi is None else angles.psi
        where = np.c_[angles.theta, angles.phi % (2 * np.pi), psi % (2 * np.pi)]
        return self._intensity.interpol(where)[0], 0.0 if angles.psi is None else self._polarisation.interpol(where)[0]

    @cached_property
    def _intensity(self) -> Any:
        return self._convolved(self._alm[:1], self._norm[None], 0)

    @cached_property
    def _polarisation(self) -> Any:
        """A pencil beam behind a polariser has only m = 2, whose coefficients follow those of m = 0 and 1."""
        pencil = np.concatenate([np.zeros(2 * self._lmax + 1), -self._norm[2:] / 2])
        return self._convolved(self._alm[1:], np.array([pencil, 1j * pencil]), 2)

    def _convolved(self, alm: Array, beam: Array, highest_m: int) -> Any:
        return Interpolator(alm, beam, False, self._lmax, highest_m, epsilon=_ACCURACY, nthreads=1)
