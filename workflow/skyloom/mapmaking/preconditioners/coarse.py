"""The reduced problem for any scan: large cells, and bins of consecutive samples.

The slow modes are long thin stripes, so the cells have to be too many for a direct solve.
"""

from functools import lru_cache

import numpy as np

from skyloom.core.arrays import Array, next_power_of_two
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.preconditioners.diagonal import Diagonal
from skyloom.mapmaking.preconditioners.reduced import Binning, entry_bytes
from skyloom.mapmaking.preconditioners.two_level import TwoLevel
from skyloom.mapmaking.sharing.tiling import Tile

_SAMPLES_PER_CELL = 2
_SAMPLES_PER_UNKNOWN = 10  # with fewer, the inner steps' vectors cost more than the passes saved
_COARSEST_NSIDE = 64  # larger cells miss too many stripes
_FEWEST_SAMPLES = 1 << 20
_SHORTEST_BIN, _LONGEST_BIN = 16, 128
_SLOW_POLARISATION = 0.01
_WHITE_ENOUGH = 0.6
_INNER_TOLERANCE = 0.2
_SLOW_RESPONSE = 0.3


def worth_a_coarse_level(equations: NormalEquations) -> bool:
    """Whether the filter suppresses the slowest modes that it resolves; if not, few steps are needed anyway."""

    def slowest(tile: Tile) -> float:
        return float(equations.weights.filters[tile].at(np.array(1 / (tile.half or tile.fft_length))))

    if equations.samples < _FEWEST_SAMPLES or equations.mean_response(slowest) > _SLOW_RESPONSE:
        return False
    return bool(_usable_levels(equations, _slow_stokes(equations)))


def _most_levels(equations: NormalEquations) -> int:
    return int(np.clip(np.log2(equations.pointing.nside / _COARSEST_NSIDE), 0, 4))


def _usable_levels(equations: NormalEquations, stokes: int) -> list[int]:
    """The halvings of nside that leave enough samples for each crossing and each unknown, and fit the memory."""
    pointing, usable = equations.pointing, []
    unknowns = stokes * pointing.team.sum(equations.unknowns.owned_pixels.sum())
    crossing = pointing.samples_per_crossing(pointing.some_tiles)
    for levels in range(_most_levels(equations) + 1):
        merged = crossing * 2**levels
        small = merged >= _SAMPLES_PER_CELL and _SAMPLES_PER_UNKNOWN * unknowns / 4**levels <= equations.samples
        if small and pointing.has_room(entry_bytes(stokes) * (1 / merged + 1 / _SHORTEST_BIN)):
            usable.append(levels)
    return usable


def coarse(equations: NormalEquations, diagonal: Diagonal) -> TwoLevel:
    def binning(tile: Tile) -> Binning:
        noise_filter = equations.weights.filters[tile]
        rows = 1 if tile.half else tile.rows
        span = len(tile) // rows
        # Bins need resolve only the frequencies at which the noise is far from white.
        cycles_per_sample = (
            np.argmax(noise_filter.response >= _WHITE_ENOUGH * noise_filter.response[-1]) / noise_filter.fft_length
        )
        width = min(
            span, max(2, next_power_of_two(span * np.clip(2 * cycles_per_sample, 1 / _LONGEST_BIN, 1 / _SHORTEST_BIN)))
        )
        return Binning(np.arange(rows + 1) * span, _equal_bins(rows, span, width), width, span, in_order=True)

    stokes = _slow_stokes(equations)
    levels = min(_usable_levels(equations, stokes), default=_most_levels(equations))
    return TwoLevel(equations, diagonal, levels, stokes, binning, _INNER_TOLERANCE)


def _slow_stokes(equations: NormalEquations) -> int:
    """Under a fast half-wave plate, Q and U have no slow modes, and the cells need only I."""
    pointing, sums = equations.pointing, np.zeros(2)
    for tile in pointing.some_tiles:
        response = pointing.of(tile).response
        bins = response[: len(response) // _LONGEST_BIN * _LONGEST_BIN].reshape(-1, _LONGEST_BIN, 2)
        sums += np.sum(bins.mean(axis=1) ** 2), np.sum(bins**2) / _LONGEST_BIN
    slow, total = pointing.team.sum(sums)
    return 3 if slow > _SLOW_POLARISATION * total else 1


@lru_cache(maxsize=4)
def _equal_bins(rows: int, span: int, width: int) -> Array:
    return np.tile(np.arange(span) * width // span, rows).astype(np.int32)
