"""Nearest-pixel pointing, the paper's P: a sample sees the pixel that it falls in."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.core.frames import Angles
from skyloom.mapmaking.sharing.rows import row_count, row_of
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.sharing.unknowns import TO_Q, TO_U, Unknowns
from skyloom.mapmaking.signal.form import Columns
from skyloom.maps.pixels import nested_pixels


class Nearest:
    name, bytes_a_sample, bytes_a_pixel, is_pixelised = "nearest", 0, 0, True
    fixed_bytes = shared_unknowns = 0

    def locate(self, tile: Tile, nside: int, angles: Angles, bad: Array | None) -> tuple[Array, Any]:
        return nested_pixels(nside, angles), None

    def reached(self, nside: int, pixels: Array) -> Array:
        return np.zeros(0, int)

    def bind(self, nside: int, unknowns: Unknowns) -> None:
        """The places are all that this form needs."""

    def joined(self, kept: Sequence[Any]) -> Any:
        return None

    def columns(self, places: Array, response: Array, kept: Any) -> list[Columns]:
        return [NearestColumns(places, response)]


class NearestColumns(NamedTuple):
    places: Array
    response: Array

    def unroll(self, rows: Array, x: Array, first: int, step: int) -> None:
        _unroll(rows, x, self.places, self.response, first, step)

    def project(self, out: Array, rows: Array, scales: Array, first: int, step: int, half: int) -> None:
        _project(out, rows, scales, self.places, self.response, first, step, half)


@kernel
def _unroll(buffer: Array, x: Array, index: Array, response: Array, first: int, step: int) -> None:
    for r in range(row_count(buffer)):
        row, start = row_of(buffer, r), first + r * step
        where, weights = index[start : start + row.size], response[start:].ravel()
        if response.size:
            for i in range(where.size):
                j = where[i]
                row[i] = x[j] + weights[2 * i] * x[j + TO_Q] + weights[2 * i + 1] * x[j + TO_U]
        else:
            for i in range(where.size):
                row[i] = x[where[i]]
        row[where.size :] = 0


@kernel
def _project(
    out: Array, buffer: Array, scales: Array, index: Array, response: Array, first: int, step: int, half: int
) -> None:
    for r in range(row_count(buffer)):
        row, scale, start = row_of(buffer, r)[half:], scales[r], first + r * step + half
        where, weights = index[start : min(start + step, index.size - half)], response[start:].ravel()
        if response.size:
            for i in range(where.size):
                j, value = where[i], scale * row[i]
                out[j] += value
                out[j + TO_Q] += weights[2 * i] * value
                out[j + TO_U] += weights[2 * i + 1] * value
        else:
            # Successive samples often share a pixel, and would wait for each other. Two halves side by side do not.
            middle = where.size // 2
            later, late_row = where[middle:], row[middle:]
            for i in range(middle):
                out[where[i]] += scale * row[i]
                out[later[i]] += scale * late_row[i]
            if where.size % 2:
                out[later[middle]] += scale * late_row[middle]
