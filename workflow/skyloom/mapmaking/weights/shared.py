"""N^-1 for detectors that share noise. Blocks do not overlap, so it is exactly symmetric and positive."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.parallel import Team
from skyloom.instrument.noise import NoiseModel
from skyloom.mapmaking.sharing.bundles import Bundle, bundled
from skyloom.mapmaking.sharing.rows import Fill
from skyloom.mapmaking.sharing.tiling import Tile, units
from skyloom.mapmaking.weights.block import Block
from skyloom.mapmaking.weights.form import Weighed, Weights

_ONE = np.ones(1)


class SharedNoise:
    """``own`` describes each tile's own noise, and weighs those that are in no block."""

    def __init__(self, own: Weights, team: Team, tiles: Sequence[Tile], models: Mapping[int, NoiseModel]) -> None:
        self._own, self.white, self.filters, self.step_precision = own, own.white, own.filters, own.step_precision
        alike: dict[object, list[list[Tile]]] = {}  # blocks with the same detectors, models and length
        numbers: dict[NoiseModel, int] = {}
        model_of = {index: numbers.setdefault(model, len(numbers)) for index, model in models.items()}
        for unit in units(tile for tile in tiles if tile.block is not None):
            members = tuple((model_of[tile.chunk_index], tile.chunk.joined_turns) for tile in unit)
            alike.setdefault((members, len(unit[0]), unit[0].chunk.sample_rate_hz), []).append(unit)

        def build(same: list[list[Tile]]) -> Block:
            inverse = np.array([own.white[tile] * own.filters[tile].response[:-1] for tile in same[0]])
            shares = [models[tile.chunk_index].scaled(tile.chunk.joined_turns**-0.5).shared for tile in same[0]]
            return Block(inverse, shares, same[0][0].chunk.sample_rate_hz)

        built = zip(alike.values(), team.map(build, list(alike.values())), strict=True)
        self._blocks: dict[Any, Block] = {unit[0].block: block for same, block in built for unit in same}
        self.blocks: Mapping[int, Block] | None = self._blocks

    def bundled(self, tiles: Sequence[Tile]) -> Sequence[Tile | Bundle]:
        blocks = units(tile for tile in tiles if tile.block is not None)
        alone = self._own.bundled([tile for tile in tiles if tile.block is None])
        return [*(bundle for unit in blocks for bundle in bundled(unit)), *alone]

    def weigh(self, tiles: Sequence[Tile | Bundle], source: Callable[[Any], Fill], dtype: type) -> Iterator[Weighed]:
        for number, run in groupby(tiles, lambda part: part.block):
            parts = list(run)
            if number is None:
                yield from self._own.weigh(parts, source, dtype)
                continue
            block = self._blocks[number]
            buffers: list[Array] = [np.empty((1, part.step, 1), dtype) for part in parts]
            for part, buffer in zip(parts, buffers, strict=True):
                source(part)(buffer, 0, part.step)
            block.weigh([buffer.reshape(-1, block.inverse.shape[1]) for buffer in buffers])
            for part, buffer in zip(parts, buffers, strict=True):
                yield Weighed(part, 0, buffer, _ONE)
