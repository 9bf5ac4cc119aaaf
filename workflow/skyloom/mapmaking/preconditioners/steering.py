"""Where a scan holds elongated beams at one angle, waves along their short axis are measured far better than others.

The scaling in l then gets a part that goes as the cosine of twice a wave's angle from the beams' local orientation.
That cosine turns a field into two, of two more and two less spin.
"""

from typing import Any, cast

import numpy as np
from ducc0 import sht

from skyloom.core.arrays import Array
from skyloom.instrument.beams import Beam
from skyloom.mapmaking.beam_equations import BeamEquations
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.signal.beams import angles_of

_WAVES = 2 * np.pi * np.arange(64) / 64  # twice their angles
_JUDGED_WINDOW = 0.03  # orientations are those at the multipole where the mean beam passes this
_NOTABLE_MOMENT, _MOST_MOMENT = 0.3, 0.95
_LOWEST_LMAX = 4


class Steering:
    """``plain`` and ``steered`` are the two parts' factors, for temperature and polarisation by l.

    ``pixels`` are those of the points on ``rings``, at the resolved nside.
    """

    def __init__(self, equations: BeamEquations, rings: dict[str, Any], pixels: Array) -> None:
        self._modes, team = equations.form.modes, equations.pointing.team
        self._options = {"lmax": self._modes.lmax, "nthreads": team.threads, **rings}
        axes, typical, moments = _orientations(equations)
        self.is_needed = typical > _NOTABLE_MOMENT and self._modes.lmax >= _LOWEST_LMAX
        self._axes = (axes / np.maximum(np.abs(axes), typical))[pixels] if self.is_needed else axes[:0]
        # A wave's weight goes as exp(kappa cos 2 angle), and this kappa gives about the right moment.
        moment = np.minimum(self.is_needed * typical * moments, _MOST_MOMENT)[:, None]
        weight = np.exp(moment * (2 - moment**2) / (1 - moment**2) * np.cos(_WAVES))
        damping = equations.relative_damping[..., None]
        root = np.sqrt((weight / weight.mean(axis=1, keepdims=True) + damping) / (1 + damping))
        basis = root[..., None] * np.c_[np.ones(len(_WAVES)), np.cos(_WAVES)]
        self.plain, self.steered = np.moveaxis(np.linalg.pinv(basis).sum(axis=-1), -1, 0)  # fits 1 / root

    def on_rings(self, vector: Array) -> Array:
        """I, or I, Q and U, with each wave times that cosine."""

        def field(alm: Array, **options: Any) -> Array:
            parts = sht.synthesis(alm=alm, **options, **self._options).reshape(2, -1)
            return parts[0] + 1j * parts[1]

        alm = self._modes.to_alm(vector)
        maps = [-(field(alm[:1], spin=2, mode="GRAD_ONLY") * self._axes.conj()).real]
        if len(alm) == 3:
            both = field(alm[1:], spin=4) * self._axes.conj() - field(alm[1:, None], spin=0) * self._axes
            maps += [both.real / 2, both.imag / 2]
        return np.array(maps)

    def from_rings(self, maps: Array) -> Array:
        """The transpose of ``on_rings``."""

        def sums(field: Array, **options: Any) -> Array:
            parts = np.array([field.real, field.imag])
            return sht.adjoint_synthesis(map=parts if options["spin"] else parts[:, None], **options, **self._options)

        alm = [-sums(maps[0] * self._axes, spin=2, mode="GRAD_ONLY")]
        if len(maps) == 3:
            half = (maps[1] + 1j * maps[2]) / 2
            alm.append(sums(half * self._axes, spin=4) - sums(half * self._axes.conj(), spin=0)[:, 0])
        return self._modes.from_sums(np.concatenate(alm))


def _orientations(equations: BeamEquations) -> tuple[Array, float, Array]:
    """Each pixel's mean moment, as a complex number; their rms; and how the beams' moments grow with l."""
    form, pointing, nside = equations.form, equations.pointing, equations.resolved_nside
    judged = np.argmin(np.abs(form.window[0] - _JUDGED_WINDOW))
    beams = {tile: cast(Beam, tile.chunk.beam) for tile in pointing.tiles}
    moments = {beam: _moment(form.relative_modes(beam)[0]) for beam in set(beams.values())}

    def add(tile: Tile, sums: Array) -> None:
        places = pointing.of(tile).places[tile.core]
        good = ~pointing.is_flagged(places)
        cells = equations.unknowns.pixels[places[good] // pointing.stokes] // (pointing.nside // nside) ** 2
        turned = np.exp(2j * angles_of(pointing, tile)[2, tile.core][good]) * moments[beams[tile]][judged].conj()
        for row, values in zip(sums, (np.ones(len(cells)), turned.real, turned.imag), strict=True):
            np.add.at(row, cells, equations.weights.white[tile].mean() * values)

    weights, real, imaginary = pointing.team.sum(pointing.accumulate(add, (3, 12 * nside**2)))
    axes = (real + 1j * imaginary) / np.where(weights > 0, weights, 1)
    growth = pointing.team.sum(sum((len(t) * np.abs(moments[beam]) for t, beam in beams.items()), 0 * form.window[0]))
    return axes, float(np.sqrt(np.mean(np.abs(axes[weights > 0]) ** 2))), growth / (growth[judged] or 1)


def _moment(modes: Array) -> Array:
    """For each l, the second harmonic in a wave's angle of the power that a beam passes, against its mean."""
    halves = np.arange(len(modes[::2]))[:, None]  # of the even orders
    power = (modes[::2].T @ (np.exp(1j * halves * _WAVES) * np.where(halves, 2, 1))).real ** 2
    return power @ np.exp(-1j * _WAVES) / np.maximum(power.sum(axis=1), 1e-300)
