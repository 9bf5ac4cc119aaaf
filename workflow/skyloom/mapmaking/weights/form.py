"""What a form of N^-1 must offer."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Protocol

from skyloom.core.arrays import Array
from skyloom.mapmaking.sharing.rows import Fill
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.weights.filter import NoiseFilter


class Weights(Protocol):
    """``white`` and ``filters`` describe each tile on its own, which is all that binning and preconditioners use."""

    white: Mapping[Tile, Array]  # for each row, one over a sample's white variance
    filters: Mapping[Tile, NoiseFilter]
    step_precision: type  # of the transforms within an iteration

    def weigh(
        self, tiles: Sequence[Tile], source: Callable[[Tile], Fill], dtype: type
    ) -> Iterator[tuple[Tile, int, Array]]:
        """N^-1 on one thread's tiles, in units of ``white``: yields a tile, a row's number, and rows from that one on.

        A form may ask ``source`` for several tiles before it yields any. The rows are good until the next are drawn.
        """
