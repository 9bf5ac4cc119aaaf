"""The reduced problem for repeated circles: the map's own pixels, and bins of period and spin phase."""

import numpy as np

from skyloom.core.errors import Refusal
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.preconditioners.diagonal import Diagonal
from skyloom.mapmaking.preconditioners.reduced import Binning, entry_bytes, merge_samples
from skyloom.mapmaking.preconditioners.two_level import TwoLevel
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.streams.phase import bins_across_gaps, latest_good, phase_bins, samples_per_turn

_FEWEST_SAMPLES = 1 << 18
_FEWEST_TURNS = 15
_LEAST_COMPRESSION = 8
_MOST_BINS = 2048
_INNER_TOLERANCE = 1e-2


def _has_phases(equations: NormalEquations) -> bool:
    chunks = (tile.chunk for tile in equations.pointing.tiles)
    mine = all(chunk.circles is None and chunk.phase is not None and chunk.period is not None for chunk in chunks)
    return all(equations.pointing.team.gather(mine))


def worth_folding(equations: NormalEquations) -> bool:
    """Whether periods hold enough turns, and turns enough of the same pixels."""
    if equations.samples < _FEWEST_SAMPLES or not _has_phases(equations):
        return False
    bins, entries, size_bytes = _size_for_each_sample(equations)
    small = max(_FEWEST_TURNS * bins, _LEAST_COMPRESSION * entries) <= 1
    return small and equations.pointing.has_room(size_bytes, by_streaming=True)


def _size_for_each_sample(equations: NormalEquations) -> tuple[float, float, float]:
    """The reduced problem's bins, entries and bytes, judged on a tile a rank."""
    pointing, sums = equations.pointing, np.zeros(3)
    with pointing.team.together():
        for tile in pointing.tiles[len(pointing.tiles) // 2 :][:1]:
            index, response, *_ = pointing.of(tile)
            cells = np.where(pointing.is_flagged(index), 0, index)[tile.core]
            binning = _by_phase(tile)
            sums[:2] = len(tile), (len(binning.edges) - 1) * binning.width
            if sums[1] < len(tile):
                sums[2] = len(merge_samples(binning, cells, response[tile.core], equations.weights.white[tile]).cells)
    samples, bins, entries = pointing.team.sum(sums)
    return bins / samples, entries / samples, entry_bytes(pointing.stokes) * (entries + bins) / samples


def folded(equations: NormalEquations, diagonal: Diagonal) -> TwoLevel:
    if not _has_phases(equations):
        raise Refusal("'preconditioner' folded needs un-averaged data with 'period' and 'phase'; use auto")
    equations.pointing.make_room(_size_for_each_sample(equations)[2])  # the passes saved repay any streaming
    return TwoLevel(equations, diagonal, 0, equations.unknowns.stokes, _by_phase, _INNER_TOLERANCE)


def _by_phase(tile: Tile) -> Binning:
    bad = tile.chunk.bad(tile.start, tile.stop)
    phase, period = (tile.chunk.values(name, tile.start, tile.stop, bad) for name in ("phase", "period"))
    turn = max(2, round(samples_per_turn(phase[:8192], None if bad is None else bad[:8192]) or 2))
    width = min(turn, _MOST_BINS)
    bins = phase_bins(phase, width)
    if bad is not None and not bad.all():
        bins, period[bad] = bins_across_gaps(bins, bad, width, turn), period[latest_good(bad)]
    edges = np.concatenate([[0], np.flatnonzero(period[1:] != period[:-1]) + 1, [len(tile)]])
    return Binning(edges, bins, width, turn)
