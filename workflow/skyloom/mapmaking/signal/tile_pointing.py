"""The part of P that one tile needs."""

from typing import NamedTuple

import numpy as np

from skyloom.core.arrays import Array
from skyloom.mapmaking.signal.form import Columns


class TilePointing(NamedTuple):
    """The rows of P for a tile and its overlaps.

    ``places`` gives each sample's place among the unknowns: that of its pixel's I, which Q and U follow, or that of
    its own unknown if it is flagged. ``response`` holds its weights for Q and U, and is empty for intensity alone.
    """

    places: Array
    response: Array
    sky: list[Columns]
    templates: list[Columns]

    def unroll(self, rows: Array, x: Array, first: int, step: int) -> None:
        for part in self.sky + self.templates:
            part.unroll(rows, x, first, step)

    def project(self, out: Array, rows: Array, scales: Array, first: int, step: int, half: int) -> None:
        for part in self.sky + self.templates:
            part.project(out, rows, scales, first, step, half)

    def without_templates(self) -> "TilePointing":
        return self._replace(templates=[])

    def samples(self, x: Array) -> Array:
        """P x as one stretch."""
        rows = np.empty((1, len(self.places), 1))
        self.unroll(rows, x, 0, 0)
        return rows.ravel()
