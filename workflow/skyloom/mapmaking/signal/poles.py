"""What bilinear pointing must add for the few samples near a pole.

There the axes of Q and U turn from one node to the next, and the pole itself is a corner without a node.
"""

from typing import Any, NamedTuple

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.core.frames import Angles
from skyloom.mapmaking.sharing.rows import row_count, row_of
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.maps.corners import EAST, NORTH, POLE, SOUTH, WEST, corner_longitudes_rad, corner_weights, corners_of

_RING_SPACING = np.sqrt(2 / 3)  # near a pole, in radians times nside
_RINGS_AT_POLE = 2.2
_RINGS_TURNED = 8  # further out, the turning of the axes is as smooth as the sky
# A plane through the other three corners gives the pole this much of each side corner; the far one gives the rest.
_SIDE_SHARE = np.sqrt(2) / (2 * np.sqrt(2) - 1)


class PolarSamples(NamedTuple):
    """Their positions in the padded tile, and what each corner's weight gains: for I, and for (q + iu) of Q and U."""

    positions: Array
    intensity: Array
    polarisation: Array


def polar_samples(
    tile: Tile, nside: int, angles: Angles, bad: Array | None, pixels: Array, fractions: Array
) -> PolarSamples | None:
    reach_rad = (_RINGS_AT_POLE if angles.psi is None else _RINGS_TURNED) * _RING_SPACING / nside
    near = (angles.theta < reach_rad) | (angles.theta > np.pi - reach_rad)
    if bad is not None:
        near &= ~bad
    if not near.any():
        return None
    positions = np.flatnonzero(tile.mirrored(near))
    chosen = tile.mirrored(np.arange(len(near)))[positions]
    plain, at_pole = corner_weights(fractions[chosen]), corners_of(nside, pixels[chosen]) == POLE
    exact = np.where(at_pole, 0, plain)
    for pole, far in ((NORTH, SOUTH), (SOUTH, NORTH)):
        share = plain[:, pole] * at_pole[:, pole]
        exact[:, [EAST, WEST]] += _SIDE_SHARE * share[:, None]
        exact[:, far] += (1 - 2 * _SIDE_SHARE) * share
    apart_rad = (angles.phi[chosen, None] - corner_longitudes_rad(nside, pixels[chosen]) + np.pi) % (2 * np.pi) - np.pi
    turned = exact * np.exp(2j * apart_rad * np.cos(angles.theta[chosen, None]))
    return PolarSamples(positions, exact - plain, turned - plain)


class PolarColumns(NamedTuple):
    """The other fields are those of ``BilinearColumns``."""

    samples: PolarSamples
    places: Array
    response: Array
    corners: Array
    first_own: Any

    def unroll(self, rows: Array, x: Array, first: int, step: int) -> None:
        _unroll(rows, x, *self._entries(), first, step)

    def project(self, out: Array, rows: Array, scales: Array, first: int, step: int, half: int) -> None:
        _project(out, rows, scales, *self._entries(), first, step, half, len(self.places) - half)

    def _entries(self) -> tuple[Array, Array, Array]:
        return _entries(*self.samples, *self[1:])


@kernel
def _entries(
    positions: Array, intensity: Array, polarisation: Array, places: Array, response: Array, corners: Array,
    first_own: int,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """The samples' positions, and for each the places and values of its entries in P."""
    stokes = 3 if response.size else 1
    slots, values = np.zeros((len(positions), 4 * stokes), np.int64), np.zeros((len(positions), 4 * stokes))
    for n, i in enumerate(positions):
        for k in range(4 if places[i] < first_own else 0):
            slots[n, k], values[n, k] = corners[places[i] // stokes, k], intensity[n, k]
            if response.size:
                turned = polarisation[n, k] * complex(response[i, 0], response[i, 1])
                slots[n, 4 + k], values[n, 4 + k] = slots[n, k] + 1, turned.real
                slots[n, 8 + k], values[n, 8 + k] = slots[n, k] + 2, turned.imag
    return positions, slots, values


@kernel
def _unroll(buffer: Array, x: Array, positions: Array, slots: Array, values: Array, first: int, step: int) -> None:
    for r in range(row_count(buffer)):
        row, start = row_of(buffer, r), first + r * step
        for n in range(np.searchsorted(positions, start), np.searchsorted(positions, start + row.size)):
            for k in range(slots.shape[1]):
                row[positions[n] - start] += values[n, k] * x[slots[n, k]]


@kernel
def _project(
    out: Array, buffer: Array, scales: Array, positions: Array, slots: Array, values: Array,
    first: int, step: int, half: int, end: int,
) -> None:  # fmt: skip
    for r in range(row_count(buffer)):
        row, start = row_of(buffer, r), first + r * step
        lo, hi = start + half, min(start + half + step, end)
        for n in range(np.searchsorted(positions, lo), np.searchsorted(positions, hi)):
            for k in range(slots.shape[1]):
                out[slots[n, k]] += scales[r] * values[n, k] * row[positions[n] - start]
