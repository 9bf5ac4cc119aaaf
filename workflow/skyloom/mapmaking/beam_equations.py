"""The normal equations with each detector's beam in P: (P^T N^-1 P + damping) a = P^T N^-1 d.

The unknowns a are the harmonic modes of the sky under the mean round beam. Arrays by multipole have two rows, for
temperature and polarisation.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from skyloom.core.arrays import Array, next_power_of_two
from skyloom.core.compiled import kernel
from skyloom.core.parallel import Team
from skyloom.instrument.beams import Beam
from skyloom.mapmaking.equations import NormalEquations, less_offset
from skyloom.mapmaking.sharing.rows import Fill, filled_from, row_count, row_of
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.signal.beams import Beams
from skyloom.mapmaking.signal.gaps import bridged_signal
from skyloom.mapmaking.signal.pointing import Pointing
from skyloom.mapmaking.signal.tile_pointing import TilePointing
from skyloom.mapmaking.weights.filter import NoiseFilter, samples_per_great_circle
from skyloom.mapmaking.weights.form import Weights
from skyloom.streams.model import Chunk

# The mean beam's window where a mode is halved. Under unlike beams, faint polarisation is hard to tell from intensity.
FAINTEST_WINDOW, _FAINTEST_POLARISED = 1e-3, 1.2e-2
_STEEPNESS = 6
_FLOOR = 0.01  # the least damping below this window, where a scan may be too sparse to measure every mode
_DIRECTIONS = 32  # of a wave against the scan
_UNKNOWN_SPEED = 0.25  # in great circles a sample: so fast that the noise counts as white


class BeamEquations(NormalEquations):
    """Hits and white blocks are those of the pixels, as ever. ``data_chi_square`` is the latest d^T N^-1 d."""

    def __init__(self, pointing: Pointing, weights: Weights) -> None:
        super().__init__(pointing, weights)
        self.form, self.data_chi_square = cast(Beams, pointing.form), 0.0
        self._lock = threading.Lock()
        # The modes that ``fitted`` was last asked about, and each tile's samples of them.
        self._held: tuple[Array, dict[Tile, Array]] | None = None

    def apply(self, x: Array, dtype: type = np.float64, *, filtered: bool = True) -> Array:
        self._held, modes = None, self.unknowns.modes
        with self.pointing.team.together():
            series = self.form.scanned(self.pointing, x[modes], dtype, self.pointing.team)
        out, _ = self._pass(lambda tile, rows: self._samples(series.pop(tile), x, rows), dtype, filtered)
        out[modes] += self._damping * x[modes]
        return out

    def right_hand_side(self, chunks: Sequence[Chunk], *, filtered: bool = True) -> Array:
        b, self.data_chi_square = self._pass(
            lambda tile, _: less_offset(bridged_signal(chunks[tile.chunk_index], tile), tile), np.float64, filtered
        )
        return b

    def fitted(self, x: Array, tile: Tile, pointing: TilePointing) -> Array:
        vector = x[self.unknowns.modes]
        with self._lock:  # the first tile to ask pays for all, alone: the rank's other threads are waiting here
            if self._held is None or not np.array_equal(self._held[0], vector):
                self._held = vector.copy(), self.form.scanned(self.pointing, vector, np.float64, Team(threads=1))
            return self._samples(self._held[1][tile], x, pointing)

    def _samples(self, sky: Array, x: Array, rows: TilePointing) -> Array:
        """The scanned ``sky`` at good samples, plus what x holds for the flagged ones and the templates."""
        return np.where(self.pointing.is_flagged(rows.places), 0, sky) + rows.samples(x)

    def _pass(
        self, samples_of: Callable[[Tile, TilePointing], Array], dtype: type, filtered: bool
    ) -> tuple[Array, float]:
        """P^T N^-1 s and s^T N^-1 s, for the samples s."""
        pointing, unknowns = self.pointing, self.unknowns
        weighted: dict[Tile, Array] = {}
        products: dict[Tile, float] = {}
        samples: dict[Tile, Array] = {}

        def source(tile: Tile, rows: TilePointing) -> Fill:
            samples[tile], weighted[tile] = samples_of(tile, rows), np.empty(len(tile), dtype)
            return filled_from(samples[tile])

        def add(tiles: Sequence[Tile], out: Array) -> None:
            for own, (tile, row, rows, scales) in self._weighed(tiles, source, dtype, filtered):
                own.project(out, rows, scales, row * tile.step, tile.step, tile.half)
                _copy_cores(weighted[tile][row * tile.step :], rows, scales, tile.step, tile.half)
                if row == tile.batches[-1][0]:
                    products[tile] = float(np.sum(samples.pop(tile)[tile.core] * weighted[tile]))
                    weighted[tile][pointing.is_flagged(own.places[tile.core])] = 0

        out = pointing.accumulate_shares(add, unknowns.size)
        out[unknowns.sky] = 0
        with pointing.team.together():
            out[unknowns.modes] = self.form.projected(pointing, weighted, dtype)
        return unknowns.sum(out), float(pointing.team.sum(sum(products[tile] for tile in pointing.tiles)))

    @cached_property
    def transfer(self) -> Array:
        """For each l, a mode's diagonal of P^T N^-1 P over that for white noise and the mean round beam."""
        ell, sums = np.arange(self.form.modes.lmax + 1), defaultdict[Beam, Any](float)
        # A wave on the sky meets the scan at any angle, and so reaches the stream at any frequency up to l times speed.
        along_scan = np.outer(ell + 0.5, np.cos((np.arange(_DIRECTIONS) + 0.5) * np.pi / (2 * _DIRECTIONS)))
        alike: dict[tuple[NoiseFilter, Beam, float], float] = defaultdict(float)
        with self.pointing.team.together():
            speeds = {chunk: _great_circles_a_sample(chunk) for chunk in {tile.chunk for tile in self.pointing.tiles}}
        for tile in self.pointing.tiles:
            key = self.weights.filters[tile], cast(Beam, tile.chunk.beam), speeds[tile.chunk]
            alike[key] += self.weights.white[tile].mean() * len(tile)
        for (noise_filter, beam, speed), weight in alike.items():
            cycles = along_scan * speed  # a sample; those above a half are aliased
            sums[beam] += weight * noise_filter.at(np.abs(cycles - np.round(cycles))).mean(axis=1)
        total = np.zeros((2, len(ell)))
        for beam, passed in sums.items():
            squares = np.abs(self.form.relative_modes(beam)) ** 2
            t, e, b = 2 * squares.sum(axis=1) - squares[:, 0]  # each k > 0 stands for -k too
            total += passed * np.array([t, e + b])
        return self.pointing.team.sum(total) / self.pointing.team.sum(sum(alike.values()))

    def whole_sky_blocks(self, nside: int) -> Array:
        """The pixels' white blocks, averaged in the NESTED pixels of a coarser ``nside``, on every rank."""
        owned, merged = self.unknowns.owned_pixels, (self.pointing.nside // nside) ** 2
        cells = self.unknowns.pixels[owned] // merged
        sums = [np.bincount(cells, column, 12 * nside**2) for column in self.white_blocks[owned].T]
        return self.pointing.team.sum(np.stack(sums, axis=1)) / merged

    @property
    def resolved_nside(self) -> int:
        """That of pixels as fine as the modes need, or the map's own if it is lower."""
        return min(self.pointing.nside, next_power_of_two(self.form.modes.lmax / 4))

    @cached_property
    def typical_block(self) -> Array:
        """The mean white weight of an observed pixel: for I, and for Q and U."""
        blocks = self.whole_sky_blocks(self.resolved_nside)
        mean = blocks[blocks[:, 0] > 0].mean(axis=0)
        if self.unknowns.stokes == 1:
            return np.repeat(mean, 2)
        ii, _, _, qq, _, uu = mean
        return np.array([ii, (qq + uu) / 2])

    @cached_property
    def relative_damping(self) -> Array:
        """By l, over a typical pixel's weight. It holds down what the beam has all but erased, and spares the rest."""
        window = self.form.window
        cut = (np.array([[FAINTEST_WINDOW], [_FAINTEST_POLARISED]]) / window) ** _STEEPNESS
        return cut + _FLOOR / (1 + (window / _FLOOR) ** 4)

    @cached_property
    def _damping(self) -> Array:
        return self.form.modes.of_multipoles(self.typical_block[:, None] * self.transfer * self.relative_damping)


def _great_circles_a_sample(chunk: Chunk) -> float:
    """The scan's speed, to two digits so that most chunks share it."""
    samples = samples_per_great_circle(chunk)
    return float(f"{1 / samples:.1e}") if samples else _UNKNOWN_SPEED


@kernel
def _copy_cores(out: Array, rows: Array, scales: Array, step: int, half: int) -> None:
    """The rows end to end, without their overlaps, each times its scale."""
    for r in range(row_count(rows)):
        part, row = out[r * step : (r + 1) * step], row_of(rows, r)[half:]
        for i in range(part.size):
            part[i] = scales[r] * row[i]
