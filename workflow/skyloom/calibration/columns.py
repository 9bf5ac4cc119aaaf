"""The columns that calibration adds to P: for the changes of the gains, the offsets and the solar dipole."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ducc0.healpix import Healpix_Base

from skyloom.calibration.periods import Periods
from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.core.frames import to_vectors
from skyloom.mapmaking.sharing.rows import row_count, row_of
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.signal.gaps import bridged_signal
from skyloom.mapmaking.signal.tile_pointing import TilePointing
from skyloom.mapmaking.solver import MapMaker
from skyloom.streams.columns import Computed
from skyloom.streams.motion import dipoles

_BYTES_A_SAMPLE = 20  # of a RunColumns
_Parts = tuple[Array, Array, Array]


class RunColumns(NamedTuple):
    """Sample i, in run r = ``runs[i]``, gains gain[r] * ``model[i]`` + offset[r] + ``within[i]`` . dipole.

    ``within`` is the line of sight less its pixel's centre. The rest of a dipole is a map like any other.
    The vectors that this reads and writes hold the map's unknowns, and from ``start`` on what ``split`` says.
    """

    runs: Array
    model: Array
    within: Array
    start: int

    @staticmethod
    def split(tail: Array) -> tuple[Array, Array, Array]:
        """Views of the runs' gains, of their offsets, and of the dipole's three components."""
        runs = (len(tail) - 3) // 2
        return tail[:runs], tail[runs:-3], tail[-3:]

    def unroll(self, rows: Array, x: Array, first: int, step: int) -> None:
        _unroll(rows, self.split(x[self.start :]), self.runs, self.model, self.within, first, step)

    def project(self, out: Array, rows: Array, scales: Array, first: int, step: int, half: int) -> None:
        _project(self.split(out[self.start :]), rows, scales, self.runs, self.model, self.within, first, step, half)


class Model:
    """What a detector of gain 1 sees: the dipoles, the map's unknowns ``sky``, and the solar dipole's error ``dipole``.

    This is a gain's column. The data would not serve, since their noise would bias it.
    """

    def __init__(self, maker: MapMaker, periods: Periods, sky: Array, dipole: Array) -> None:
        self._maker, self._periods, self.sky, self.dipole = maker, periods, sky, dipole
        self._dipoles = dipoles(maker.stream.frame, maker.stream.unit)
        self._has_room = maker.pointing.has_room(_BYTES_A_SAMPLE)
        self._kept: dict[Tile, RunColumns] = {}

    def of(self, tile: Tile) -> RunColumns:
        if (columns := self._kept.get(tile)) is None:
            chunk, rows = tile.chunk, self._maker.pointing.of(tile)
            dipole = replace(chunk, signal=Computed(len(chunk), lambda lo, hi: self._dipoles(chunk, lo, hi)))
            model, within = bridged_signal(dipole, tile) + rows.samples(self.sky), self._within_pixels(tile, rows)
            model += within @ self.dipole if within.size else 0
            runs = tile.mirrored(self._periods.runs(tile.chunk_index, *tile.span))
            columns = RunColumns(runs, model.astype(np.float32), within, self._maker.unknowns.size)
            if self._has_room:
                self._kept[tile] = columns
        return columns

    def dipole_within_pixels(self, tile: Tile) -> Array | float:
        """The part of the fit that the map's unknowns do not hold."""
        return within @ self.dipole if (within := self.of(tile).within).size else 0.0

    def white(self, tile: Tile) -> Array:
        """The white weight of each of the tile's own samples; zero where flagged or on a source."""
        pointing = self._maker.pointing
        weights = np.repeat(self._maker.equations.weights.white[tile], tile.step)[: len(tile)]
        return weights * ~pointing.is_flagged(pointing.of(tile).places[tile.core])

    def _within_pixels(self, tile: Tile, rows: TilePointing) -> Array:
        """Empty for a form of P that can follow a dipole by itself."""
        pointing, chunk = self._maker.pointing, tile.chunk
        if not pointing.form.is_pixelised:
            return np.zeros((0, 3), np.float32)
        good = ~pointing.is_flagged(rows.places)
        sight = tile.mirrored(to_vectors(chunk.angles(*tile.span, chunk.bad(*tile.span)))[0].T)
        pixels = pointing.unknowns.pixels[rows.places * good // pointing.stokes]
        within = sight - Healpix_Base(pointing.nside, "NEST").pix2vec(pixels)
        return np.ascontiguousarray(within * good[:, None], np.float32)


@kernel
def _unroll(rows: Array, x: _Parts, runs: Array, model: Array, within: Array, first: int, step: int) -> None:
    gains, offsets, (dx, dy, dz) = x
    for r in range(row_count(rows)):
        row, start = row_of(rows, r), first + r * step
        for i in range(min(row.size, runs.size - start)):
            j = start + i
            row[i] += gains[runs[j]] * model[j] + offsets[runs[j]]
            if within.size:
                row[i] += dx * within[j, 0] + dy * within[j, 1] + dz * within[j, 2]


@kernel
def _project(
    out: _Parts, rows: Array, scales: Array, runs: Array, model: Array, within: Array, first: int, step: int, half: int
) -> None:
    gains, offsets, dipole = out
    dx = dy = dz = 0.0
    for r in range(row_count(rows)):
        row, start = row_of(rows, r), first + r * step
        for i in range(half, min(half + step, runs.size - half - start)):
            j, value = start + i, scales[r] * row[i]
            gains[runs[j]] += value * model[j]
            offsets[runs[j]] += value
            if within.size:
                dx, dy, dz = dx + value * within[j, 0], dy + value * within[j, 1], dz + value * within[j, 2]
    dipole[0] += dx
    dipole[1] += dy
    dipole[2] += dz
