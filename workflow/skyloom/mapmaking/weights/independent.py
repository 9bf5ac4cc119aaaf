"""N^-1 for detectors that share no noise: each chunk's own filter, applied by FFT."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from ducc0.fft import dct

from skyloom.core.arrays import Array
from skyloom.core.parallel import Team
from skyloom.instrument.noise import NoiseModel
from skyloom.mapmaking.sharing.rows import Fill
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.weights.fft import convolver
from skyloom.mapmaking.weights.filter import NoiseFilter, noise_filter

LARGE_SAMPLES = 1 << 22  # from here on, tuned FFT plans and single precision repay their cost


class IndependentNoise:
    """``models`` gives the noise of each chunk, by its index in the stream."""

    def __init__(self, team: Team, tiles: Sequence[Tile], models: Mapping[int, NoiseModel]) -> None:
        self.filters: Mapping[Tile, NoiseFilter] = {tile: _filter_of(tile, models[tile.chunk_index]) for tile in tiles}
        self.white: Mapping[Tile, Array] = {
            tile: tile.turns() / (models[tile.chunk_index].net ** 2 * tile.chunk.sample_rate_hz) for tile in tiles
        }
        transformed: Counter[int] = Counter()
        for tile in tiles:
            transformed[tile.fft_length] += len(tile) * team.size
        self._common = {length for length, samples in transformed.items() if samples >= LARGE_SAMPLES}
        self.step_precision: type = np.float32 if team.sum(sum(map(len, tiles))) >= LARGE_SAMPLES else np.float64

    def weigh(
        self, tiles: Sequence[Tile], source: Callable[[Tile], Fill], dtype: type
    ) -> Iterator[tuple[Tile, int, Array]]:
        for tile in tiles:
            fill = source(tile)
            if tile.is_whole:
                yield tile, 0, _filtered_whole(fill, len(tile), self.filters[tile])
                continue
            for row, count in tile.batches:
                tuned = tile.fft_length in self._common and (count > 1 or tile.rows == 1)
                work = convolver(count, tile.fft_length, dtype, tuned, paired=True)
                fill(work.buffer, row * tile.step, tile.step)
                work.convolve(self.filters[tile])
                yield tile, row, work.buffer


def _filter_of(tile: Tile, model: NoiseModel) -> NoiseFilter:
    # With its mirror image, a segment is a closed circle of twice the length.
    return noise_filter(model, tile.chunk.sample_rate_hz, tile.half, tile.fft_length * (2 if tile.is_whole else 1))


def _filtered_whole(fill: Fill, length: int, noise_filter: NoiseFilter) -> Array:
    rows = np.empty((1, length, 1))
    fill(rows, 0, length)
    samples = rows.ravel()
    dct(samples, 2, inorm=1, out=samples)
    samples *= noise_filter.response[:-1]
    dct(samples, 3, inorm=1, out=samples)
    return rows
