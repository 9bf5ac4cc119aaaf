"""What a form of P must offer. It is called once a tile or a buffer, never once a sample."""

from collections.abc import Sequence
from typing import Any, Protocol

from skyloom.core.arrays import Array
from skyloom.core.frames import Angles
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.sharing.unknowns import Unknowns


class Columns(Protocol):
    """Some columns of P, for one tile and its overlaps. ``sharing.rows`` describes the buffers."""

    def unroll(self, rows: Array, x: Array, first: int, step: int) -> None:
        """rows = P x for the sky's columns, which come first; the others add to the rows."""

    def project(self, out: Array, rows: Array, scales: Array, first: int, step: int, half: int) -> None:
        """out += P^T rows, each row times its scale, leaving out the ``half`` samples of overlap at each end."""


class Form(Protocol):
    """How the sky's unknowns make a sample. There is one unknown for each pixel and Stokes parameter."""

    name: str
    bytes_a_sample: int  # that ``locate`` adds
    bytes_a_pixel: int  # that ``bind`` adds
    fixed_bytes: int  # that it needs besides, however little sky is seen
    shared_unknowns: int  # beyond the pixels' own, which every rank holds as ``Unknowns.modes``
    is_pixelised: bool  # whether the unknowns are the map itself, so that P^T P is diagonal

    def locate(self, tile: Tile, nside: int, angles: Angles, bad: Array | None) -> tuple[Array, Any]:
        """The NESTED pixel of each sample of the tile's span, and whatever else the form wants kept."""

    def reached(self, nside: int, pixels: Array) -> Array:
        """The pixels whose unknowns are read by samples in ``pixels``, besides their own."""

    def bind(self, nside: int, unknowns: Unknowns) -> None:
        """Called once, when the unknowns are laid out."""

    def joined(self, kept: Sequence[Any]) -> Any:
        """What ``locate`` kept for several tiles, as for one that holds their samples end to end."""

    def columns(self, places: Array, response: Array, kept: Any) -> list[Columns]:
        """See ``TilePointing`` for ``places`` and ``response``."""
