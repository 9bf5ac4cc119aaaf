"""Find detectors that do not see the sky which the others see.

The data are dealt, in blocks of time, into three sets with independent noise. Each set is regressed on the map of the
second, with the map of the third as the instrument, so that no map's noise biases the gain.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from skyloom.core.arrays import Array, robust_rms
from skyloom.mapmaking.setup import Layout
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.signal.gaps import bridge_gaps, bridged_signal, can_bridge
from skyloom.mapmaking.signal.pointing import Pointing

_WINDOW_CROSSINGS, _BLOCK_WINDOWS = 8, 3  # the running mean that takes out drifts, and the blocks
_SURE_SIGMAS, _SUSPECT_SIGMAS = 5.0, 3.0  # the second suffices for data that are under suspicion already
_BLIND_GAIN, _CROSSTALK, _LEAST_SKY = 0.25, 0.03, 0.1


class _Sums(NamedTuple):
    """Over one detector's samples. ``sky`` is the product of two maps; ``gain`` is that of data and map over it."""

    sky: float
    sky_error: float
    gain: float
    gain_error: float

    def is_blind(self, sigmas: float = _SURE_SIGMAS) -> bool:
        return self.sky > sigmas * self.sky_error and self.gain + 3 * self.gain_error < _BLIND_GAIN

    @property
    def sees_sky(self) -> bool:
        is_sure = self.sky > _SURE_SIGMAS * self.sky_error and self.gain > _SURE_SIGMAS * self.gain_error
        return is_sure and not self.is_blind()


def find_blind(layout: Layout, detectors: list[str], crossing_samples: float) -> tuple[list[str], list[str]]:
    """Those that see no sky at all, and those that see one, but not the others'."""
    if len(detectors) < 2:
        return [], []
    pointing, window = layout.pointing(), _window(crossing_samples)
    sums = _regress(pointing, detectors, window)
    faint = [name for name, own in sums.items() if own.is_blind()]
    if not any(own.sees_sky for own in sums.values()):
        return [], []
    alone = {name: _regress(pointing, [name], window)[name] for name in faint}
    odd = [name for name, own in alone.items() if own.sky > max(3 * own.sky_error, 0.1 * sums[name].sky)]
    return [name for name in faint if name not in odd], odd


def blind_among(layout: Layout, detectors: list[str], seeing: str) -> tuple[list[str], list[str]]:
    """Those that are blind to sky about as strong as ``seeing`` sees, and those with a low or a negative gain."""
    pointing = layout.pointing()
    sums = _regress(pointing, detectors, _window(pointing.samples_per_crossing(layout.judged)), only=seeing)
    # Beside a bright source the maps hold faint wings of other scans' running means, which no detector sees.
    least = _LEAST_SKY * sums[seeing].sky
    judged = sums if sums[seeing].sees_sky else {}
    faint = {name: own for name, own in judged.items() if own.is_blind(_SUSPECT_SIGMAS) and own.sky > least}
    odd = [name for name, own in faint.items() if abs(own.gain) > 3 * own.gain_error + _CROSSTALK]
    return [name for name in faint if name not in odd], odd


def _window(crossing_samples: float) -> int:
    return 2 * round(max(_WINDOW_CROSSINGS * crossing_samples, 16) / 2) + 1


def _regress(pointing: Pointing, detectors: Collection[str], window: int, only: str | None = None) -> dict[str, _Sums]:
    """The maps are of all these detectors, or of ``only`` one."""
    team, pixels = pointing.team, len(pointing.unknowns.pixels)
    rows = {name: row for row, name in enumerate(detectors)}
    tiles = [tile for tile in pointing.tiles if tile.chunk.detector in rows]

    def fast(values: Array, tile: Tile) -> Array:
        by_row = values.reshape(1 if tile.half else tile.rows, -1)
        return (by_row - uniform_filter1d(by_row, window, axis=1)).ravel()

    def read(tile: Tile) -> tuple[Array, Array, Array, Array]:
        """The data without their drifts, which samples are good, and the pixel and the block of each."""
        places = pointing.binning(tile).places[tile.core]
        good, chunk = ~pointing.is_flagged(places), tile.chunk
        blocks = (np.arange(tile.start, tile.stop) + round((chunk.start_s or 0) * chunk.sample_rate_hz)) // (
            _BLOCK_WINDOWS * window
        )
        return fast(bridged_signal(chunk, tile), tile)[tile.core], good, places * good // pointing.stokes, blocks

    def sets(blocks: Array) -> Array:
        return (3 * (np.sin(blocks % 1000003 * 12.9898) * 43758.5453 % 1)).astype(int)  # no scan repeats with this

    with team.together():
        noise = dict(
            zip(tiles, team.map(lambda tile: robust_rms((part := read(tile))[0][part[1]]), tiles), strict=True)
        )
    # A blind detector may be by far the quietest, and must not rule the maps.
    floor = np.quantile(np.concatenate(team.gather(list(noise.values()))), 0.6, method="higher") or 1.0

    def add(tile: Tile, out: Array) -> None:
        if tile in noise and only in (None, tile.chunk.detector):
            data, good, pixel, blocks = read(tile)
            weight, cells = max(noise[tile] / floor, 1) ** -2, (6 * pixel.astype(int) + sets(blocks))[good]
            # A pixel's six columns are the weighted data of the three sets, then their weights.
            np.add.at(out.ravel(), cells, weight * data[good])
            np.add.at(out.ravel(), cells + 3, weight)

    maps = pointing.accumulate(add, (pixels, 6))
    pointing.unknowns.sum_pixels(maps)
    maps = maps[:, :3] / np.where(maps[:, 3:] > 0, maps[:, 3:], np.nan)

    def add_products(tile: Tile, out: Array) -> None:
        if tile in noise:
            data, good, pixel, blocks = read(tile)
            scanned = [maps[pixel, (sets(blocks) + shift) % 3] for shift in (1, 2)]
            good &= np.isfinite(scanned[0] + scanned[1])
            if can_bridge(~good, tile):
                for values in scanned:
                    bridge_gaps(values, ~good, tile)
                a, b = (fast(values, tile) * good for values in scanned)
                seen, sky = (np.bincount(blocks - blocks[0], part) for part in (data * (a + b) / 2, a * b))
                out[rows[tile.chunk.detector]] += good.sum(), sky.sum(), seen.sum(), sky @ sky, seen @ seen

    count, sky, seen, sky_scatter, seen_scatter = team.sum(pointing.accumulate(add_products, (len(rows), 5))).T
    count, size = np.maximum(count, 1), np.maximum(np.abs(sky), 1e-300)
    columns = sky / count, np.sqrt(sky_scatter) / count, seen / size, np.sqrt(seen_scatter) / size
    return {name: _Sums(*(float(column[row]) for column in columns)) for name, row in rows.items()}
