"""Bilinear pointing: the unknowns are the sky at the pixels' corners, and a sample sees the four around it.

A smooth sky then leaves no staircase in the residual, which red noise would make GLS avoid by dropping the sky.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.core.frames import Angles
from skyloom.mapmaking.sharing.rows import row_count, row_of
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.sharing.unknowns import Unknowns
from skyloom.mapmaking.signal.form import Columns
from skyloom.mapmaking.signal.poles import PolarColumns, PolarSamples, polar_samples
from skyloom.maps.corners import POLE, corners_of
from skyloom.maps.pixels import FRACTION_STEPS, pixels_and_fractions

_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)  # unsigned, so that no index is tested for its sign
_STEP = 1 / FRACTION_STEPS


class Bilinear:
    name, bytes_a_sample, bytes_a_pixel, is_pixelised = "bilinear", 4, 80, False
    fixed_bytes = shared_unknowns = 0

    def locate(self, tile: Tile, nside: int, angles: Angles, bad: Array | None) -> tuple[Array, Any]:
        pixels, fractions = pixels_and_fractions(nside, angles)
        return pixels, (tile.mirrored(fractions), polar_samples(tile, nside, angles, bad, pixels, fractions))

    def reached(self, nside: int, pixels: Callable[[], Array]) -> Array:
        nodes = corners_of(nside, pixels())
        return nodes[nodes != POLE]

    def bind(self, nside: int, unknowns: Unknowns) -> None:
        pixels, self._first_own = unknowns.pixels, np.uint32(unknowns.gaps.start)
        places = unknowns.places_of(corners_of(nside, pixels))
        # A pole, and a corner that no sample here reaches, are replaced by the pixel's own node.
        own = np.arange(len(pixels))[:, None]
        self._corners = (np.where(places < 0, own, places) * unknowns.stokes).astype(np.uint32)

    def joined(self, kept: Sequence[Any]) -> Any:
        firsts = np.cumsum([0, *(len(fractions) for fractions, _ in kept)])
        polar = [(own.positions + first, *own[1:]) for (_, own), first in zip(kept, firsts, strict=False) if own]
        fractions = np.concatenate([fractions for fractions, _ in kept])
        return fractions, PolarSamples(*map(np.concatenate, zip(*polar, strict=True))) if polar else None

    def columns(self, places: Array, response: Array, kept: Any) -> list[Columns]:
        fractions, polar = kept
        plain = BilinearColumns(places, response, fractions, self._corners, self._first_own)
        return [plain] if polar is None else [plain, PolarColumns(polar, places, response, *plain[3:])]


class BilinearColumns(NamedTuple):
    """``corners[p]`` are the places of the nodes of this rank's pixel p. Flagged samples' begin at ``first_own``."""

    places: Array
    response: Array
    fractions: Array
    corners: Array
    first_own: Any

    def unroll(self, rows: Array, x: Array, first: int, step: int) -> None:
        _unroll(rows, x, *self, first, step)

    def project(self, out: Array, rows: Array, scales: Array, first: int, step: int, half: int) -> None:
        _project(out, rows, scales, *self, first, step, half)


@kernel
def _unroll(
    buffer: Array, x: Array, places: Array, response: Array, fractions: Array, corners: Array,
    first_own: int, first: int, step: int,
) -> None:  # fmt: skip
    nodes, unit = corners.ravel(), x.dtype.type(_STEP)
    half_unit = x.dtype.type(_STEP / 2)
    for r in range(row_count(buffer)):
        row, start = row_of(buffer, r), first + r * step
        where, weights, within = places[start : start + row.size], response[start:].ravel(), fractions[start:].ravel()
        for i in range(where.size):
            j = where[i]
            if j >= first_own:
                row[i] = x[j]
                continue
            k = np.uint64(j // _THREE if response.size else j) << _TWO
            a, b, c, d = nodes[k], nodes[k + _ONE], nodes[k + _TWO], nodes[k + _THREE]
            south, east, west, north = x[a], x[b], x[c], x[d]
            if response.size:
                q, u = weights[2 * i], weights[2 * i + 1]
                south += q * x[a + _ONE] + u * x[a + _TWO]
                east += q * x[b + _ONE] + u * x[b + _TWO]
                west += q * x[c + _ONE] + u * x[c + _TWO]
                north += q * x[d + _ONE] + u * x[d + _TWO]
            s, t = within[2 * i] * unit + half_unit, within[2 * i + 1] * unit + half_unit
            low, high = south + s * (east - south), west + s * (north - west)
            row[i] = low + t * (high - low)
        row[where.size :] = 0


@kernel
def _project(
    out: Array, buffer: Array, scales: Array, places: Array, response: Array, fractions: Array, corners: Array,
    first_own: int, first: int, step: int, half: int,
) -> None:  # fmt: skip
    nodes = corners.ravel()
    for r in range(row_count(buffer)):
        row, scale, start = row_of(buffer, r)[half:], scales[r], first + r * step + half
        where = places[start : min(start + step, places.size - half)]
        weights, within = response[start:].ravel(), fractions[start:].ravel()
        for i in range(where.size):
            j, value = where[i], scale * row[i]
            if j >= first_own:
                out[j] += value
                continue
            k = np.uint64(j // _THREE if response.size else j) << _TWO
            s, high = (within[2 * i] + 0.5) * _STEP, (within[2 * i + 1] + 0.5) * _STEP * value
            east, north = s * (value - high), s * high
            south, west = value - high - east, high - north
            a, b, c, d = nodes[k], nodes[k + _ONE], nodes[k + _TWO], nodes[k + _THREE]
            out[a] += south
            out[b] += east
            out[c] += west
            out[d] += north
            if response.size:
                q, u = weights[2 * i], weights[2 * i + 1]
                for node, share in ((a, south), (b, east), (c, west), (d, north)):
                    out[node + _ONE] += q * share
                    out[node + _TWO] += u * share
