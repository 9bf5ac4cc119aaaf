"""Precondition the sky's modes: the pixels' inverse blocks, between two scalings in l.

z = S Y^T B^-1 Y S r + D r. Y takes modes to a map, and B holds the pixels' white blocks. S^2 is about the inverse of
what the beams and the noise filter pass at each l. D is the inverse of the damping, where that outweighs the data.
"""

import numpy as np
from ducc0 import fft, misc
from ducc0.healpix import Healpix_Base

from skyloom.core.arrays import Array
from skyloom.core.frames import Angles
from skyloom.instrument.beam_modes import even_rings
from skyloom.mapmaking.beam_equations import BeamEquations
from skyloom.mapmaking.blocks import BlockSolver
from skyloom.mapmaking.preconditioners.diagonal import Diagonal
from skyloom.mapmaking.preconditioners.steering import Steering
from skyloom.maps.pixels import nested_pixels

_FLOOR, _FLOOR_OF_UNSEEN = 0.01, 0.3  # added to the blocks, as shares of the typical one
_NEIGHBOURS_SHARE = 0.7


class Harmonic:
    """The blocks act on Gauss-Legendre rings, where the modes are orthogonal. ``diagonal`` treats the rest."""

    def __init__(self, equations: BeamEquations, diagonal: Diagonal) -> None:
        self._unknowns, self._modes, self._diagonal = equations.unknowns, equations.form.modes, diagonal
        rings, around = self._modes.lmax + 1, fft.good_size(2 * self._modes.lmax + 1, True)
        theta, phi = misc.GL_thetas(rings), 2 * np.pi * np.arange(around) / around
        self._rings = even_rings(theta, around)
        pixels = nested_pixels(equations.resolved_nside, Angles(np.repeat(theta, around), np.tile(phi, rings)))
        areas = np.repeat(misc.GL_weights(rings, around), around) / self._modes.pixel_area
        self._blocks = BlockSolver(_floored_blocks(equations)[pixels] / areas[:, None])
        # Where the damping outweighs the data, the hits no longer matter.
        damping, transfer = equations.relative_damping, equations.transfer
        measured = np.arange(rings) >= np.array([[1], [2]])  # not the mean intensity; polarisation starts at l = 2
        share = np.divide(
            1, transfer * (1 + damping) ** 2, out=np.zeros_like(transfer), where=measured & (transfer > 0)
        )
        self._damped = self._modes.of_multipoles(share * damping / equations.typical_block[:, None])
        self._steering = steering = Steering(equations, self._rings, pixels)
        self._plain, self._steered = (
            self._modes.of_multipoles(np.sqrt(share) * factors) for factors in (steering.plain, steering.steered)
        )

    def __call__(self, r: Array) -> Array:
        z, modes, threads = self._diagonal(r), self._unknowns.modes, self._unknowns.team.threads
        maps = self._modes.on_rings(self._plain * r[modes], self._rings, threads)
        if self._steering.is_needed:
            maps += self._steering.on_rings(self._steered * r[modes])
        values = np.ascontiguousarray(maps.T)
        self._blocks.solve(values.ravel(), values.ravel())
        z[modes] = self._plain * self._modes.from_rings(values.T, self._rings, threads) + self._damped * r[modes]
        if self._steering.is_needed:
            z[modes] += self._steered * self._steering.from_rings(values.T)
        return z


def _floored_blocks(equations: BeamEquations) -> Array:
    """Each mixed with its neighbours', since a mode spans several pixels, and one alone may see a single angle."""
    own = equations.whole_sky_blocks(equations.resolved_nside)
    pixels, blocks = np.arange(len(own)), (1 - _NEIGHBOURS_SHARE) * own
    for beside in Healpix_Base(equations.resolved_nside, "NEST").neighbors(pixels).T:
        blocks += _NEIGHBOURS_SHARE / 8 * own[np.where(beside < 0, pixels, beside)]
    intensity, polarised = equations.typical_block
    unit = np.array([intensity, 0, 0, polarised, 0, polarised][: blocks.shape[1]])  # II, IQ, IU, QQ, QU, UU
    return blocks + np.where(own[:, :1] > 0, _FLOOR, _FLOOR_OF_UNSEEN) * unit
