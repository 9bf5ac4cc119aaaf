"""Find gaps across which the level jumps as a rule, as when a receiver is levelled again before each scan.

Cleaning's search for steps finds only rare ones. Jumps at every gap would pass for very red noise, and erase the sky.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skyloom.core.arrays import Array, robust_rms, true_runs
from skyloom.core.parallel import Team
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.setup import Layout
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.signal.gaps import bridged_signal
from skyloom.noise.pilot import Pilot, white_levels
from skyloom.noise.residuals import Residuals, TooLittleNoise
from skyloom.streams.lag import without_lag
from skyloom.streams.model import Stream
from skyloom.streams.select import piece_of

_SHORTEST_GAP, _FEWEST_GAPS = 4, 5
_FAR_LARGER = 3.0  # than the changes over the same time between the gaps

_Kind = tuple[str, int]  # gaps are judged together by detector, and by the octave of their length
_Series = Callable[[Tile], Array]  # over a tile and its overlaps


class Gap(NamedTuple):
    """Samples ``start:stop`` of the stream's chunk number ``chunk``."""

    chunk: int
    start: int
    stop: int


def find_jumps(stream: Stream, settings: MapSettings, team: Team, *, under_modes: bool = False) -> list[Gap]:
    """Every gap of each kind at which the level jumps. ``under_modes`` says that the detectors share noise."""
    if all(chunk.flags is None for chunk in stream.chunks):
        return []
    stream = without_lag(stream).with_chunks(lambda chunk: replace(chunk, noise=None))
    settings = replace(settings, method="gls", deconvolve_beams=False)
    layout = Layout(stream, settings, team, long_tiles=True)

    def data(tile: Tile) -> Array:
        return bridged_signal(tile.chunk, tile)

    # Most data show at a glance that they run on smoothly. The others may owe their jumps to the sky.
    suspects = _jumping(layout, layout.thinned, data, data, _random_walk)
    if suspects and under_modes:  # an atmosphere drifts faster than a random walk, and outshines the sky
        suspects &= _jumping(layout, layout.thinned, data, data, lambda values, lag: _drift(values, lag) / 2)
    if not suspects:
        return []
    try:
        # Each map can feign jumps: the split one by sky that its offsets have taken, and the other by its stripes.
        apart = _residual(_split(stream, _gaps_of(layout, suspects)), settings, layout)
        if suspects := suspects & _jumping(layout, layout.tiles, apart, apart, _drift):
            suspects &= _jumping(layout, layout.tiles, _residual(stream, settings, layout), apart, _drift)
    except TooLittleNoise:
        return []
    return _gaps_of(layout, suspects)


def _split(stream: Stream, gaps: list[Gap]) -> Stream:
    cuts = [{0, len(chunk)} for chunk in stream.chunks]
    for gap in gaps:
        cuts[gap.chunk].add(gap.stop)
    chunks = [
        chunk if len(own) == 2 else piece_of(chunk, f"{chunk.name}.{span[0]}", *span)
        for chunk, own in zip(stream.chunks, cuts, strict=True)
        for span in pairwise(sorted(own))
    ]
    return replace(stream, chunks=chunks)


def _gaps_in(tile: Tile) -> tuple[Array, Array]:
    """The flags over a tile's span, and the start and stop there of the gaps that begin in the tile."""
    first, last = tile.span
    bad = None if tile.chunk.circles else tile.chunk.bad(first, last)
    if bad is None:
        return np.zeros(0, bool), np.zeros((0, 2), int)
    starts, stops = (gaps := true_runs(bad)).T
    own = (starts + first >= tile.start) & (starts + first < tile.stop)
    return bad, gaps[own & (starts > 0) & (stops < len(bad)) & (stops - starts >= _SHORTEST_GAP)]


def _octaves(gaps: Array) -> Array:
    return np.log2(gaps[:, 1] - gaps[:, 0]).astype(int)


def _gaps_of(layout: Layout, kinds: set[_Kind]) -> list[Gap]:
    found = []
    with layout.team.together():
        for tile in layout.tiles if kinds else ():
            gaps = _gaps_in(tile)[1] + tile.span[0]
            for (start, stop), octave in zip(gaps.tolist(), _octaves(gaps).tolist(), strict=True):
                if (tile.chunk.detector, octave) in kinds:
                    found.append(Gap(tile.chunk_index, start, stop))
    return [gap for share in layout.team.gather(found) for gap in share]


def _jumping(
    layout: Layout,
    tiles: Sequence[Tile],
    across: _Series,
    between: _Series,
    usual: Callable[[Array, int], float],
) -> set[_Kind]:
    """The kinds of gap over which one series changes far more than is ``usual`` in another, away from the gaps."""

    def ratios(tile: Tile) -> list[tuple[_Kind, Array]]:
        bad, gaps = _gaps_in(tile)
        if not gaps.size:
            return []
        span, found = slice(tile.span[0] - tile.start + tile.half, None), []
        values = across(tile)[span][: len(bad)]
        others = np.where(bad, np.nan, values if between is across else between(tile)[span][: len(bad)])
        for octave in np.unique(_octaves(gaps)):
            starts, stops = gaps[_octaves(gaps) == octave].T
            if scale := usual(others, int(np.median(stops - starts)) + 1):
                jumps = values[stops] - values[starts - 1]
                found.append(((tile.chunk.detector, int(octave)), jumps[np.isfinite(jumps)] / scale))
        return found

    with layout.team.together():
        mine = [entry for of_tile in layout.team.map(ratios, tiles) for entry in of_tile]
    pooled: dict[_Kind, list[float]] = defaultdict(list)
    for kind, values in (entry for share in layout.team.gather(mine) for entry in share):
        pooled[kind] += values.tolist()
    return {k for k, own in pooled.items() if len(own) >= _FEWEST_GAPS and robust_rms(np.array(own)) > _FAR_LARGER}


def _random_walk(values: Array, lag: int) -> float:
    """A low guess at the change over ``lag`` samples: a random walk as rough as the data would reach the limit."""
    bends = np.diff(values[: 1 << 14], 2)
    return robust_rms(bends[np.isfinite(bends)]) * (lag / 2) ** 0.5 / _FAR_LARGER


def _drift(values: Array, lag: int) -> float:
    """The change over ``lag`` samples between gaps. Where those are too close, a shorter one is scaled up linearly."""
    if (bad := np.isnan(values)).all():
        return 0.0
    longest = int(np.median(np.diff(true_runs(~bad)))) // 2
    used, run = max(1, min(lag, longest)), np.cumsum(bad)
    changes = (values[used:] - values[:-used])[run[used:] == run[:-used]]
    return robust_rms(changes[np.isfinite(changes)]) * lag / used


def _residual(mapped: Stream, settings: MapSettings, layout: Layout) -> _Series:
    """The data of ``layout`` less the pilot map of a stream of the same samples. NaN where that has no data."""
    own = Layout(mapped, settings, layout.team, long_tiles=True)
    nets = white_levels(Residuals(mapped, own, own.thinned).of_data())
    fit = Pilot(mapped, settings, own, nets).fit()
    pointing = layout.pointing(fit.form)
    x = fit.transferred(pointing)
    return lambda tile: bridged_signal(tile.chunk, tile) - pointing.of(tile).samples(x)
