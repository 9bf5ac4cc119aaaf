"""The corners of HEALPix pixels, which are the nodes of bilinear pointing.

Every corner but the two poles is the west corner of exactly one pixel, and takes that pixel's NESTED number.
"""

import numpy as np
from ducc0.healpix import Healpix_Base

from skyloom.core.arrays import Array, slabs
from skyloom.maps.pixels import FRACTION_STEPS

SOUTH, EAST, WEST, NORTH = range(4)  # the order of a pixel's corners
POLE = -1
_STEPS = np.array([[0, 1, 0, 1], [0, 0, 1, 1]])  # from the south corner to each, in a face's x and y
# Each face's south corner: its ring in units of nside, and its longitude in units of 45 degrees.
_FACE_RING = np.repeat([2, 3, 4], 4)
_FACE_LONGITUDE = np.array([1, 3, 5, 7, 0, 2, 4, 6, 1, 3, 5, 7])


def corners_of(nside: int, pixels: Array) -> Array:
    """The four nodes of each NESTED pixel, or ``POLE``."""
    nodes, base = np.empty((len(pixels), 4), np.int32), Healpix_Base(nside, "NEST")
    for start, stop in slabs(0, len(pixels), 2**14):
        ring, quarter, half_steps = _on_rings(nside, pixels[start:stop])
        # Now in RING numbers: the first pixel of the corner's ring, then the pixel half a step to its east.
        first = np.where(ring < nside, 2 * ring * (ring - 1), 2 * nside * (nside - 1) + 4 * nside * (ring - nside))
        first = np.where(ring > 3 * nside, 12 * nside**2 - 2 * quarter * (quarter + 1), first)
        along = (half_steps + 1) // 2 % np.maximum(4 * quarter, 1)
        nodes[start:stop] = np.where(quarter > 0, base.ring2nest(np.where(quarter > 0, first + along, 0)), POLE)
    return nodes


def corner_longitudes_rad(nside: int, pixels: Array) -> Array:
    _, quarter, half_steps = _on_rings(nside, pixels)
    return np.pi / 4 * half_steps / np.maximum(quarter, 1)


def corner_weights(fractions: Array) -> Array:
    """The share of each corner, for positions as ``pixels_and_fractions`` gives them."""
    return bilinear_weights(*(fractions.T + 0.5) / FRACTION_STEPS)


def bilinear_weights(x: Array, y: Array) -> Array:
    return np.stack([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y], axis=1)


def _on_rings(nside: int, pixels: Array) -> tuple[Array, Array, Array]:
    """For each corner: its ring, the pixels in a quarter of that ring, and its longitude in half pixels."""
    x, y, face = (part[:, None] for part in Healpix_Base(nside, "NEST").pix2xyf(pixels.astype(np.int64)).T)
    x, y = x + _STEPS[0], y + _STEPS[1]
    ring = _FACE_RING[face] * nside - x - y
    quarter = np.minimum(np.minimum(ring, 4 * nside - ring), nside)
    return ring, quarter, _FACE_LONGITUDE[face] * quarter + x - y
