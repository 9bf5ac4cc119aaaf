"""Each detector's own beam. The unknowns are the harmonic modes of the sky under the detectors' mean round beam.

A mode reaches every sample, so these columns of P are applied to all of a rank's tiles at once, a beam at a time.
A tile's own columns are those of the nearest pixel. They serve its flagged samples; the pixels' unknowns stay at zero.
"""

import operator
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, cast

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.frames import Angles
from skyloom.core.parallel import Team, split_evenly
from skyloom.instrument.beam_modes import beam_modes
from skyloom.instrument.beams import Beam
from skyloom.instrument.convolution import Convolver, parts_of, plate_factors
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.signal.form import Columns
from skyloom.mapmaking.signal.nearest import Nearest, NearestColumns
from skyloom.mapmaking.signal.pointing import Pointing
from skyloom.maps.modes import Modes
from skyloom.streams.beam_angles import beam_angles, has_angled_beam

_NEGLIGIBLE = 2e-4  # an order k of a beam is left out if all its modes are below this share of the integral
_OVERSAMPLING = 1.25
_STILL_PLATE_RAD = 1e-4
_MOST_SPREADERS = 4  # threads, each with planes of its own


class _Optics(NamedTuple):
    """All that tells one tile's response from another's."""

    beam: Beam
    efficiency: float
    has_plate: bool


class BeamColumns(NearestColumns):
    """``where`` has the rows theta, phi, the beam's angle, and the plate's part of psi if there is one."""

    where: Array


class Beams(Nearest):
    """``window`` is the mean round beam, as far as ``modes`` go.

    ``groups`` pair the tiles that have the same optics with the convolvers of its parts: three with a plate, else one.
    """

    name, bytes_a_sample = "beams", 16

    def __init__(self, modes: Modes, window: Array, tiles: Sequence[Tile], threads: int) -> None:
        self.modes, self.window, self.shared_unknowns = modes, window, modes.size
        self._optics = {tile: self._optics_of(tile) for tile in tiles}
        groups = defaultdict(list)
        for tile, optics in self._optics.items():
            groups[optics].append(tile)
        self.groups = [(self._convolvers(optics), own) for optics, own in groups.items()]
        nodes = max((np.prod(one.shape) for convolvers, _ in self.groups for one in convolvers), default=0)
        copies = max(2.8, min(threads, _MOST_SPREADERS))
        # The planes and their transforms, the solver's vectors and rings, and the series before and after N^-1.
        self.fixed_bytes = int(8 * copies * nodes + 200 * modes.size + 16 * sum(tile.padded_length for tile in tiles))

    def locate(self, tile: Tile, nside: int, angles: Angles, bad: Array | None) -> tuple[Array, Any]:
        (theta, phi, psi), plate_psi = beam_angles(tile.chunk, *tile.span, bad, self.modes.stokes == 3)
        rows = [phi, psi, plate_psi] if self._optics[tile].has_plate else [phi, psi]
        where = np.array([theta, *(np.asarray(row) % (2 * np.pi) for row in rows)], np.float32)
        return super().locate(tile, nside, angles, bad)[0], np.ascontiguousarray(tile.mirrored(where.T).T)

    def columns(self, places: Array, response: Array, kept: Any) -> list[Columns]:
        columns = BeamColumns(places, response)
        columns.where = kept
        return [columns]

    def scanned(self, pointing: Pointing, vector: Array, dtype: type, team: Team) -> dict[Tile, Array]:
        """P times the modes, over each tile and its overlaps. Flagged samples get values too, which mean nothing."""
        alm = self.modes.to_alm(vector)
        series: dict[Tile, Array] = {tile: np.zeros(tile.padded_length, dtype) for tile in pointing.tiles}

        def add(convolver: Convolver, number: int, planes: Array, tile: Tile) -> None:
            where = angles_of(pointing, tile)
            series[tile] += convolver.read(planes, where) * plate_factors(where[-1], number)

        for convolvers, tiles in self.groups:
            for number, convolver in enumerate(convolvers):
                team.map(partial(add, convolver, number, convolver.planes(alm, dtype, team.threads)), tiles)
        return series

    def projected(self, pointing: Pointing, series: Mapping[Tile, Array], dtype: type) -> Array:
        """This rank's part of P^T times each tile's own samples, which must be zero where flagged."""
        team, alm = pointing.team, self.modes.to_alm(np.zeros(self.modes.size))

        def spread(convolver: Convolver, number: int, tiles: Sequence[Tile]) -> Array:
            planes: Array = np.zeros(convolver.shape, dtype)
            for tile in tiles:
                where = np.ascontiguousarray(angles_of(pointing, tile)[:, tile.core])
                convolver.spread(planes, where, series[tile] * plate_factors(where[-1], number))
            return planes

        for convolvers, tiles in self.groups:
            shares = list(filter(None, split_evenly(tiles, list(map(len, tiles)), min(team.threads, _MOST_SPREADERS))))
            for number, convolver in enumerate(convolvers):
                planes = reduce(operator.iadd, team.map(partial(spread, convolver, number), shares))
                convolver.gather(planes, alm, team.threads)
                del planes
        return self.modes.from_sums(alm)

    def relative_modes(self, beam: Beam) -> Array:
        """The beam's modes over the mean round beam's."""
        return beam_modes(beam, self.modes.lmax) / self.window[[0, 1, 1], None]  # E and B share the polarised row

    def _optics_of(self, tile: Tile) -> _Optics:
        chunk, polarised = tile.chunk, self.modes.stokes == 3
        has_plate = polarised and has_angled_beam(chunk) and chunk.plate_psi is not None
        if has_plate:  # half turns, which averaging gives as a plate's, need no further planes
            bad = chunk.bad(*tile.span)
            has_plate = np.abs(np.sin(chunk.values("plate_psi", *tile.span, bad))).max() > _STILL_PLATE_RAD
        return _Optics(cast(Beam, chunk.beam), chunk.pol_efficiency if polarised else 1.0, bool(has_plate))

    def _convolvers(self, optics: _Optics) -> list[Convolver]:
        parts = parts_of(
            beam_modes(optics.beam, self.modes.lmax), self.modes.stokes, optics.efficiency, optics.has_plate
        )
        return [Convolver(part, _NEGLIGIBLE, _OVERSAMPLING, self.window) for part in parts]


def angles_of(pointing: Pointing, tile: Tile) -> Array:
    """The tile's ``BeamColumns.where``."""
    return cast(BeamColumns, pointing.of(tile).sky[0]).where
