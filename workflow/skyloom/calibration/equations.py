"""The map's normal equations with the gains, the offsets and the solar dipole as more unknowns.

The data, calibrated with the latest gains, are P x + (fractional change of the gain) * model + offset + noise, where
the model is the latest sky with its dipoles. That is linear in all the unknowns, so GLS solves for them together.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from skyloom.calibration.columns import Model, RunColumns
from skyloom.calibration.periods import Periods
from skyloom.core.arrays import Array
from skyloom.mapmaking.sharing.rows import Fill, filled_from
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.sharing.unknowns import Unknowns
from skyloom.mapmaking.signal.tile_pointing import TilePointing
from skyloom.mapmaking.solver import MapMaker
from skyloom.mapmaking.weights.form import Weights
from skyloom.mapmaking.weights.independent import IndependentNoise
from skyloom.streams.model import Chunk

_POOREST_GAIN = 0.2  # a gain with a larger relative error is not fitted
_ROUNDING = 1e-9


class Step(NamedTuple):
    """Changes of the map's unknowns; of the gains, as fractions; of the offsets, once calibrated; of the dipole."""

    x: Array
    gains: Array
    offsets: Array
    dipole: Array


class GainEquations:
    """Linearised about the sky that ``linearise`` was last given. ``passes`` counts the applications of N^-1.

    A vector holds the map's unknowns, then the gains, the offsets and the dipole, each scaled to weigh like a pixel.
    """

    def __init__(self, maker: MapMaker, periods: Periods) -> None:
        self.maker, self.periods, self.passes = maker, periods, 0
        own, self._runs = maker.unknowns, len(periods.gain_of_run)
        self.of_map = slice(0, own.templates.stop)
        self.of_gains = slice(self.of_map.stop, self.of_map.stop + len(periods.detector_of_gain))
        self.of_offsets = slice(self.of_gains.stop, self.of_gains.stop + self._runs)
        self.of_dipole = slice(self.of_offsets.stop, self.of_offsets.stop + 3)
        # The map's submaps and gaps. Every rank holds all the rest, so they count as its templates do.
        submap_pixels, on_all_ranks = 2**own.shift, self.of_dipole.stop - own.gaps.stop
        submaps = own.pixels[::submap_pixels] // submap_pixels
        self.unknowns = Unknowns(maker.team, submaps, own.shift, own.stokes, own.gap_keys, on_all_ranks)
        self._scales = np.ones(self.unknowns.size)
        blocks = maker.equations.sky_blocks[own.owned_pixels, 0]
        total, count = maker.team.sum([blocks.sum(), np.count_nonzero(blocks)])
        self.pixel_weight: float = float(total / count)

    def linearise(self, sky: Array, dipole: Array) -> None:
        """Sets ``gain_weights``: each gain's inverse variance if all else were known, or zero if it is not fitted."""
        maker, periods = self.maker, self.periods
        self.model = Model(maker, periods, sky, dipole)

        def add(tile: Tile, sums: Array) -> None:
            *of_runs, of_dipole = sums  # the last row has only one sum, in its first place
            columns, weights = self.model.of(tile), self.model.white(tile)
            runs, model = columns.runs[tile.core], columns.model[tile.core].astype(float)
            for row, values in zip(of_runs, (weights, weights * model, weights * model**2), strict=True):
                part = np.bincount(runs - runs[0], values)
                row[runs[0] : runs[0] + len(part)] += part
            if columns.within.size:
                of_dipole[0] += weights @ np.sum(columns.within[tile.core] ** 2, axis=1) / 3

        weight, model, square, of_dipole = maker.team.sum(maker.pointing.accumulate(add, (4, self._runs)))
        self._mean_model, self.dipole_weight = model / np.maximum(weight, 1e-300), of_dipole[0]
        power = periods.by_gain(np.maximum(square - model * self._mean_model - _ROUNDING * square, 0))
        if not self.passes:
            self._probe(weight, power)
        self.gain_weights: Array = power * self.passed[periods.detector_of_gain]
        self.gain_weights[self.gain_weights < _POOREST_GAIN**-2] = 0
        diagonal = np.concatenate([self.gain_weights, self._offset_weights, [self.dipole_weight] * 3])
        scales = np.sqrt(self.pixel_weight / np.where(diagonal > 0, diagonal, np.inf))
        self._scales[self.of_gains.start : self.of_dipole.stop] = scales

    def _probe(self, weight: Array, power: Array) -> None:
        """Find the offsets' weights, and ``passed``: how much of the model's power each detector's filter passes."""
        owner, signs = self.periods.detector_of_gain, (-1.0) ** np.arange(self._runs)
        maker, weights = self.maker, self.maker.equations.weights
        if weights.blocks is not None:  # shared noise would mix the detectors' answers
            models = {index: chunk.noise for index, chunk in enumerate(maker.stream.chunks) if chunk.noise}
            weights = IndependentNoise(maker.team, maker.pointing.tiles, models)
        of_gains = self._block_times(self.of_gains, np.ones(len(owner)), weights)
        self.passed = np.bincount(owner, of_gains) / np.maximum(np.bincount(owner, power), 1e-300)
        of_offsets = signs * self._block_times(self.of_offsets, signs, weights)
        # The filter is blind to the offset of a circle, or of a run that is a whole segment.
        self._offset_weights = np.where(of_offsets > _ROUNDING * weight, of_offsets, 0)

    def _block_times(self, part: slice, values: Array, weights: Weights) -> Array:
        """The block of the normal matrix that lies on the diagonal at ``part``, times ``values``."""
        x = self.unknowns.zeros()
        x[part] = values
        return self.apply(x, weights)[part]

    def step_of(self, x: Array) -> Step:
        """A vector's parts, in their own units."""
        x, own = x * self._scales, self.maker.unknowns.zeros()
        own[self.of_map] = x[self.of_map]
        # A gain's column is the model less its mean over the run, so that the offset need not follow it.
        offsets = x[self.of_offsets] - x[self.of_gains][self.periods.gain_of_run] * self._mean_model
        return Step(own, x[self.of_gains], offsets, x[self.of_dipole])

    def vector_of(self, step: Step) -> Array:
        """The inverse of ``step_of``, with zero for what is not fitted."""
        x, gains = self.unknowns.zeros(), step.gains * (self.gain_weights > 0)
        x[self.of_map], x[self.of_gains], x[self.of_dipole] = step.x[self.of_map], gains, step.dipole
        x[self.of_offsets] = step.offsets + gains[self.periods.gain_of_run] * self._mean_model
        return x / np.where(self._scales > 0, self._scales, np.inf)

    def loading(self, values: Array) -> Array:
        """The right-hand side that has these values for the gains, and none for all else."""
        b = self.unknowns.zeros()
        b[self.of_gains] = values
        return b * self._scales

    def apply(self, x: Array, weights: Weights | None = None) -> Array:
        """The normal matrix times a vector, under the map's own N^-1 unless other ``weights`` are given."""
        step = self.step_of(x)
        expanded = np.concatenate([step.x, step.gains[self.periods.gain_of_run], step.offsets, step.dipole])
        return self._weigh_and_project(
            lambda _, rows: lambda out, first, hop: rows.unroll(out, expanded, first, hop), weights
        )

    def right_hand_side(self, chunks: Sequence[Chunk], x: Array) -> Array:
        """For what the map's unknowns ``x`` and the model's dipole leave of the calibrated ``chunks``."""

        def residual(tile: Tile, _: TilePointing) -> Fill:
            values = self.maker.equations.residual(x, chunks, tile, self.maker.pointing.of(tile))
            return filled_from(values - self.model.dipole_within_pixels(tile))

        return self._weigh_and_project(residual)

    def _weigh_and_project(self, source: Callable[[Tile, TilePointing], Fill], weights: Weights | None = None) -> Array:
        pointing, size = self.maker.pointing, self.maker.unknowns.size
        self.passes += 1

        def add(tiles: Sequence[Tile], out: Array) -> None:
            in_hand: dict[Tile, TilePointing] = {}

            def fill_of(tile: Tile) -> Fill:
                rows = pointing.of(tile)
                in_hand[tile] = rows._replace(templates=[*rows.templates, self.model.of(tile)])
                return source(tile, in_hand[tile])

            for tile, row, rows, scales in (weights or self.maker.equations.weights).weigh(tiles, fill_of, np.float64):
                in_hand[tile].project(out, rows, scales, row * tile.step, tile.step, tile.half)
                if row == tile.batches[-1][0]:
                    del in_hand[tile]

        sums, y = pointing.accumulate_shares(add, size + 2 * self._runs + 3), self.unknowns.zeros()
        of_model, of_offsets, of_dipole = RunColumns.split(sums[size:])
        y[self.of_map], y[self.of_offsets], y[self.of_dipole] = sums[self.of_map], of_offsets, of_dipole
        y[self.of_gains] = self.periods.by_gain(of_model - self._mean_model * of_offsets)
        return self.maker.constrain(self.unknowns.sum(y * self._scales))
