"""Sample the cosine transforms of simultaneous detectors, in bands of frequency. All ranks get the same sample."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from ducc0.fft import dct

from skyloom.core.arrays import Array
from skyloom.mapmaking.setup import Layout
from skyloom.mapmaking.sharing.tiling import Tile, block_tiles, units
from skyloom.streams.groups import simultaneous
from skyloom.streams.model import Stream

Series = Callable[[Tile], Array]  # gives a tile's own samples
Window = Sequence[Tile]

_SHORTEST = 16
_ENOUGH_SAMPLES, _MOST_WINDOWS = 1 << 21, 64
_BANDS_A_DECADE = 6
_FEWEST_COLUMNS = 6
_COLUMNS_A_BAND, _COLUMNS_A_BAND_IF_MANY, _MANY_DETECTORS = 768, 256, 128
_FAR_MORE_FLAGGED = 0.2


class Band(NamedTuple):
    """``values[detector, column]`` has a variance of P(f), and is zero where the detector was absent."""

    frequency_hz: float
    values: Array
    present: Array


class Family:
    """Detectors that are linked by being in groups together, and the windows of time in which they are sampled."""

    def __init__(self, windows: Sequence[Window], layout: Layout) -> None:
        self._layout, self._windows = layout, _without_gappy(_spread(windows))
        self.detectors = list(dict.fromkeys(tile.chunk.detector for window in self._windows for tile in window))
        self.largest_group = max(map(len, self._windows))
        rates_hz = [window[0].chunk.sample_rate_hz for window in self._windows]
        frequencies = [
            np.arange(1, len(w[0])) * r / (2 * len(w[0])) for w, r in zip(self._windows, rates_hz, strict=True)
        ]
        self._frequency_hz = np.concatenate(frequencies)
        wanted = _COLUMNS_A_BAND if len(self.detectors) <= _MANY_DETECTORS else _COLUMNS_A_BAND_IF_MANY
        self._bands = [columns[:: -(-len(columns) // wanted)] for columns in _bands(self._frequency_hz)]
        self._kept = np.sort(np.concatenate(self._bands))
        self._firsts = np.cumsum([0, *map(len, frequencies)])

    def sample(self, series: Series, tiles: Sequence[Tile]) -> list[Band]:
        """``tiles`` are this rank's, in any layout. All ranks must ask together."""
        team, rows = self._layout.team, {name: row for row, name in enumerate(self.detectors)}
        of_chunk = defaultdict(list)
        for tile in tiles:
            of_chunk[tile.chunk_index].append(tile)
        values = np.zeros((len(rows), len(self._kept)))
        present = np.zeros(values.shape, bool)
        for window, first, after in zip(self._windows, self._firsts[:-1], self._firsts[1:], strict=True):
            with team.together():
                parts = team.map(lambda member: _part(member, of_chunk[member.chunk_index], series), window)
            samples = team.sum(parts)
            for number in np.flatnonzero(~samples[:, 1].all(axis=1)):  # no tile covers a gap at a chunk's end
                row, covered = samples[number, 0], np.flatnonzero(samples[number, 1])
                row[:] = np.interp(np.arange(len(row)), covered, row[covered]) if covered.size else 0
            columns = np.arange(*np.searchsorted(self._kept, [first, after]))
            chunk, places = window[0].chunk, np.ix_(np.array([rows[tile.chunk.detector] for tile in window]), columns)
            transform = dct(samples[:, 0], 2, (1,), inorm=1, nthreads=team.threads)[:, 1 + self._kept[columns] - first]
            values[places], present[places] = transform * np.sqrt(chunk.joined_turns / chunk.sample_rate_hz), True
        return [
            Band(float(np.exp(np.log(self._frequency_hz[band]).mean())), values[:, columns], present[:, columns])
            for band in self._bands
            for columns in [np.searchsorted(self._kept, band)]
        ]


def families(stream: Stream, layout: Layout, fewest_detectors: int) -> list[Family]:
    chunks, linked = stream.chunks, list[tuple[set[str], list[Window]]]()
    for group in simultaneous(chunks) if len(stream.detectors) >= fewest_detectors else ():
        group = [index for index in group if chunks[index].circles is None]
        blocks = units(block_tiles(chunks, group, layout.segments)) if len(group) >= fewest_detectors else []
        windows: list[Window] = [unit for unit in blocks if len(unit) > 1 and len(unit[0]) >= _SHORTEST]
        if not windows:
            continue
        names = {tile.chunk.detector for window in windows for tile in window}
        for other in [entry for entry in linked if entry[0] & names]:
            linked.remove(other)
            names, windows = names | other[0], other[1] + windows
        linked.append((names, windows))
    return [Family(windows, layout) for _, windows in linked]


def _part(member: Tile, tiles: Sequence[Tile], series: Series) -> Array:
    """What this rank has of one detector's window, and where."""
    part = np.zeros((2, len(member)))
    for tile in tiles:
        start, stop = max(tile.start, member.start), min(tile.stop, member.stop)
        if start < stop:
            part[0, start - member.start : stop - member.start] = series(tile)[start - tile.start : stop - tile.start]
            part[1, start - member.start : stop - member.start] = 1
    return part


def _spread(windows: Sequence[Window]) -> list[Window]:
    """Enough of them, evenly spaced, and then any that hold a detector which is still missing."""
    samples = sum(len(window) * len(window[0]) for window in windows)
    count = int(np.clip(len(windows) * _ENOUGH_SAMPLES // samples, 2, _MOST_WINDOWS))
    chosen = set(np.linspace(0, len(windows), count, endpoint=False).astype(int).tolist())
    seen = {tile.chunk.detector for place in chosen for tile in windows[place]}
    for place, window in enumerate(windows):
        if not seen >= (names := {tile.chunk.detector for tile in window}):
            chosen.add(place)
            seen |= names
    return [windows[place] for place in sorted(chosen)]


def _without_gappy(windows: Sequence[Window]) -> list[Window]:
    """A detector's filled gap lacks the modes, so it is left out of such a window if it has a better one."""
    gappy = set()
    for window in windows:
        flags = (tile.chunk.bad(tile.start, tile.stop) for tile in window)
        shares = np.array([0 if bad is None else bad.mean() for bad in flags])
        gappy |= set(compress(window, shares > np.median(shares) + _FAR_MORE_FLAGGED))
    served = {tile.chunk.detector for window in windows for tile in window if tile not in gappy}
    return [[tile for tile in window if tile not in gappy or tile.chunk.detector not in served] for window in windows]


def _bands(frequency_hz: Array) -> list[Array]:
    """The columns of each band, from the lowest up."""
    numbers = np.floor(np.log10(frequency_hz) * _BANDS_A_DECADE)
    bands = [np.zeros(0, int)]
    for number in np.unique(numbers):
        if len(bands[-1]) >= _FEWEST_COLUMNS <= np.count_nonzero(numbers >= number):
            bands.append(np.zeros(0, int))
        bands[-1] = np.union1d(bands[-1], np.flatnonzero(numbers == number))
    return bands
