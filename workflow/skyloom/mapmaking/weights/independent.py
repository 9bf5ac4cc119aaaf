"""N^-1 for detectors that share no noise: each chunk's own filter, applied by FFT."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from ducc0.fft import dct

from skyloom.core.arrays import Array
from skyloom.core.parallel import Team
from skyloom.instrument.noise import NoiseModel
from skyloom.mapmaking.sharing.bundles import Bundle, bundled
from skyloom.mapmaking.sharing.rows import Fill
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.weights.block import Block
from skyloom.mapmaking.weights.fft import convolver
from skyloom.mapmaking.weights.filter import NoiseFilter, noise_filter
from skyloom.mapmaking.weights.form import Weighed

LARGE_SAMPLES = 1 << 22  # from here on, tuned FFT plans and single precision repay their cost
_ONE = np.ones(1)


class IndependentNoise:
    """``models`` gives the noise of each chunk, by its index in the stream."""

    def __init__(self, team: Team, tiles: Sequence[Tile], models: Mapping[int, NoiseModel]) -> None:
        # Detector by detector, so that a large array's filters are still in their cache when they are next wanted.
        by_detector = sorted(tiles, key=lambda tile: tile.chunk.detector)
        self.filters: Mapping[Tile, NoiseFilter] = {t: _filter_of(t, models[t.chunk_index]) for t in by_detector}
        self.blocks: Mapping[int, Block] | None = None
        self.white: Mapping[Tile, Array] = {
            tile: tile.turns() / (models[tile.chunk_index].net ** 2 * tile.chunk.sample_rate_hz) for tile in tiles
        }
        transformed: Counter[int] = Counter()
        for tile in tiles:
            transformed[tile.fft_length] += len(tile) * team.size
        self._common = {length for length, samples in transformed.items() if samples >= LARGE_SAMPLES}
        self.step_precision: type = np.float32 if team.sum(sum(map(len, tiles))) >= LARGE_SAMPLES else np.float64

        self._of_bundle: dict[Bundle, list[Array]] = {}

    def bundled(self, tiles: Sequence[Tile]) -> Sequence[Tile | Bundle]:
        return bundled(tiles)

    def weigh(self, tiles: Sequence[Tile | Bundle], source: Callable[[Any], Fill], dtype: type) -> Iterator[Weighed]:
        for tile in tiles:
            fill = source(tile)
            if isinstance(tile, Bundle):
                yield Weighed(tile, 0, _filtered_whole(fill, self._responses(tile)), _ONE)
            elif tile.is_whole:
                yield Weighed(
                    tile, 0, _filtered_whole(fill, [self.filters[tile].response[None, :-1]]), self.white[tile]
                )
            else:
                for row, count in tile.batches:
                    tuned = tile.fft_length in self._common and (
                        count in (2, max(2, tile.batches[0][1])) or tile.rows == 1
                    )
                    work = convolver(count, tile.fft_length, dtype, tuned, paired=True)
                    fill(work.buffer, row * tile.step, tile.step)
                    work.convolve(self.filters[tile])
                    yield Weighed(tile, row, work.buffer, self.white[tile][row:])

    def _responses(self, bundle: Bundle) -> list[Array]:
        if bundle not in self._of_bundle:
            self._of_bundle[bundle] = [
                np.array([self.white[tile] * self.filters[tile].response[:-1] for tile in tiles])
                for _, tiles in groupby(bundle.tiles, len)
            ]
        return self._of_bundle[bundle]


def _filter_of(tile: Tile, model: NoiseModel) -> NoiseFilter:
    # With its mirror image, a segment is a closed circle of twice the length.
    return noise_filter(model, tile.chunk.sample_rate_hz, tile.half, tile.fft_length * (2 if tile.is_whole else 1))


def _filtered_whole(fill: Fill, responses: Sequence[Array]) -> Array:
    """Each response has a row for each of some consecutive segments of one length."""
    rows, first = np.empty((1, sum(response.size for response in responses), 1)), 0
    fill(rows, 0, rows.size)
    for response in responses:
        samples = rows.ravel()[first : first + response.size].reshape(response.shape)
        dct(samples, 2, (1,), inorm=1, out=samples)
        samples *= response
        dct(samples, 3, (1,), inorm=1, out=samples)
        first += response.size
    return rows
