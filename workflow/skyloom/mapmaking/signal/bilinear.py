"""Bilinear pointing: the unknowns are the sky at the pixels' corners, and a sample sees the four around it.

A smooth sky then leaves no staircase in the residual, which red noise would make GLS avoid by dropping the sky.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.compiled import inlined, kernel
from skyloom.core.frames import Angles
from skyloom.mapmaking.sharing.rows import row_count, row_of
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.sharing.unknowns import Unknowns
from skyloom.mapmaking.signal.form import Columns
from skyloom.mapmaking.signal.poles import PolarColumns, PolarSamples, polar_samples
from skyloom.maps.corners import POLE, corners_of
from skyloom.maps.pixels import FRACTION_STEPS, pixels_and_fractions

_ONE, _TWO, _THREE, _FOUR = np.arange(1, 5, dtype=np.uint64)  # unsigned, so that no index is tested for its sign
_STEP, _HALF = np.float32(1 / FRACTION_STEPS), np.float32(0.5)


class Bilinear:
    name, bytes_a_sample, bytes_a_pixel, is_pixelised = "bilinear", 4, 80, False
    fixed_bytes = shared_unknowns = 0

    def locate(self, tile: Tile, nside: int, angles: Angles, bad: Array | None) -> tuple[Array, Any]:
        pixels, fractions = pixels_and_fractions(nside, angles)
        return pixels, (tile.mirrored(fractions), polar_samples(tile, nside, angles, bad, pixels, fractions))

    def reached(self, nside: int, pixels: Array) -> Array:
        nodes = corners_of(nside, pixels)
        return nodes[nodes != POLE]

    def bind(self, nside: int, unknowns: Unknowns) -> None:
        pixels, self._first_own = unknowns.pixels, np.uint32(unknowns.gaps.start)
        nodes = np.concatenate(unknowns.team.in_slices(lambda part: corners_of(nside, pixels[part]), len(pixels)))
        places = np.concatenate(unknowns.team.in_slices(lambda part: unknowns.places_of(nodes[part]), len(nodes)))
        self.has_corners = np.all((places >= 0) | (nodes == POLE), axis=1)  # of each pixel, on this rank
        # A pole, and a corner that no sample here reaches, are replaced by the pixel's own node.
        own = np.arange(len(pixels))[:, None]
        self.corners = (np.where(places < 0, own, places) * unknowns.stokes).astype(np.uint32)

    def joined(self, kept: Sequence[Any]) -> Any:
        firsts = np.cumsum([0, *(len(fractions) for fractions, _ in kept)])
        polar = [(own.positions + first, *own[1:]) for (_, own), first in zip(kept, firsts, strict=False) if own]
        fractions = np.concatenate([fractions for fractions, _ in kept])
        return fractions, PolarSamples(*map(np.concatenate, zip(*polar, strict=True))) if polar else None

    def columns(self, places: Array, response: Array, kept: Any) -> list[Columns]:
        fractions, polar = kept
        plain = BilinearColumns(places, response, fractions, self.corners, self._first_own)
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


# Intensity and polarisation have loops of their own, with unsigned counters: together that saves a third of the time.


@kernel
def _unroll(
    buffer: Array, x: Array, places: Array, response: Array, fractions: Array, corners: Array,
    first_own: int, first: int, step: int,
) -> None:  # fmt: skip
    nodes = corners.ravel()
    for r in range(row_count(buffer)):
        row, start = row_of(buffer, r), first + r * step
        where, weights, within = places[start : start + row.size], response[start:].ravel(), fractions[start:].ravel()
        for i in range(np.uint64(0 if response.size else where.size)):
            if where[i] >= first_own:
                row[i] = x[where[i]]
                continue
            a, b, c, d = _corners(nodes, where[i])
            row[i] = _between(x[a], x[b], x[c], x[d], within, i)
        for i in range(np.uint64(where.size if response.size else 0)):
            if where[i] >= first_own:
                row[i] = x[where[i]]
                continue
            a, b, c, d = _corners(nodes, where[i] // _THREE)
            q, u = weights[_TWO * i], weights[_TWO * i + _ONE]
            row[i] = _between(_seen(x, a, q, u), _seen(x, b, q, u), _seen(x, c, q, u), _seen(x, d, q, u), within, i)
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
        for i in range(np.uint64(0 if response.size else where.size)):
            if where[i] >= first_own:
                out[where[i]] += scale * row[i]
                continue
            a, b, c, d = _corners(nodes, where[i])
            south, east, west, north = _shares(scale * row[i], within, i)
            out[a] += south
            out[b] += east
            out[c] += west
            out[d] += north
        for i in range(np.uint64(where.size if response.size else 0)):
            if where[i] >= first_own:
                out[where[i]] += scale * row[i]
                continue
            a, b, c, d = _corners(nodes, where[i] // _THREE)
            south, east, west, north = _shares(scale * row[i], within, i)
            q, u = weights[_TWO * i], weights[_TWO * i + _ONE]
            _add(out, a, south, q, u)
            _add(out, b, east, q, u)
            _add(out, c, west, q, u)
            _add(out, d, north, q, u)


@inlined
def _corners(nodes: Array, pixel: Any) -> tuple[Any, ...]:
    """The places of a pixel's south, east, west and north nodes, which lie side by side in ``nodes``."""
    k = np.uint64(pixel) * _FOUR
    return nodes[k], nodes[k + _ONE], nodes[k + _TWO], nodes[k + _THREE]


@inlined
def _between(south: Any, east: Any, west: Any, north: Any, within: Array, i: Any) -> Any:
    """The fractions are exact in single precision, so this and ``_shares`` are each other's transpose."""
    s = (np.float32(within[_TWO * i]) + _HALF) * _STEP
    t = (np.float32(within[_TWO * i + _ONE]) + _HALF) * _STEP
    low, high = south + s * (east - south), west + s * (north - west)
    return low + t * (high - low)


@inlined
def _shares(value: float, within: Array, i: Any) -> tuple[float, ...]:
    s, high = (within[_TWO * i] + 0.5) * _STEP, (within[_TWO * i + _ONE] + 0.5) * _STEP * value
    east, north = s * (value - high), s * high
    return value - high - east, east, high - north, north


@inlined
def _seen(x: Array, node: Any, q: Any, u: Any) -> Any:
    return x[node] + q * x[node + _ONE] + u * x[node + _TWO]


@inlined
def _add(out: Array, node: Any, share: float, q: Any, u: Any) -> None:
    out[node] += share
    out[node + _ONE] += q * share
    out[node + _TWO] += u * share
