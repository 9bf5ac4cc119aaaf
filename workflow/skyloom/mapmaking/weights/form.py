"""What a form of N^-1 must offer."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from skyloom.core.arrays import Array
from skyloom.mapmaking.sharing.bundles import Bundle
from skyloom.mapmaking.sharing.rows import Fill
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.weights.block import Block
from skyloom.mapmaking.weights.filter import NoiseFilter


class Weighed(NamedTuple):
    """N^-1 times the samples of a tile's rows from number ``row`` on: ``rows``, each times its entry in ``scales``."""

    tile: Any  # a Tile, or a Bundle if one was given
    row: int
    rows: Array
    scales: Array


class Weights(Protocol):
    """``white`` and ``filters`` describe each tile's own noise, and ``blocks`` what tiles share."""

    white: Mapping[Tile, Array]  # for each row, one over a sample's white variance
    filters: Mapping[Tile, NoiseFilter]
    step_precision: type  # of the transforms within an iteration
    blocks: Mapping[int, Block] | None  # by ``Tile.block``; None, on all ranks alike, if no noise is shared

    def bundled(self, tiles: Sequence[Tile]) -> Sequence[Tile | Bundle]:
        """The same samples, as this form can weigh them most quickly."""

    def weigh(self, tiles: Sequence[Tile | Bundle], source: Callable[[Any], Fill], dtype: type) -> Iterator[Weighed]:
        """N^-1 on one thread's tiles.

        A form may ask ``source`` for several tiles before it yields any. The rows are good until the next are drawn.
        """
