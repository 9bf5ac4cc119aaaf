"""Short segments laid end to end, so that an iteration calls Python once for hundreds of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from skyloom.mapmaking.sharing.tiling import BATCH_SAMPLES, Tile


@dataclass(frozen=True, eq=False)
class Bundle:
    """Whole tiles, in the order of their length. To P it looks like one tile with one row."""

    tiles: Sequence[Tile]
    half, batches = 0, ((0, 1),)

    @property
    def block(self) -> int | None:
        return self.tiles[0].block

    @cached_property
    def lengths(self) -> list[int]:
        return list(map(len, self.tiles))

    @cached_property
    def step(self) -> int:
        return sum(self.lengths)


def bundled(tiles: Sequence[Tile]) -> list[Tile | Bundle]:
    groups: list[list[Tile]] = []
    samples = BATCH_SAMPLES
    for tile in sorted((tile for tile in tiles if tile.is_whole), key=len):
        if samples >= BATCH_SAMPLES:
            groups.append([])
            samples = 0
        groups[-1].append(tile)
        samples += len(tile)
    return [*(tile for tile in tiles if not tile.is_whole), *map(Bundle, groups)]
