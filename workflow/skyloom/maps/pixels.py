"""HEALPix pixel numbers."""

from math import isqrt

import numpy as np
from ducc0.healpix import Healpix_Base

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.frames import Angles

MAX_NSIDE = 8192  # the largest whose pixel numbers fit 32 bits
FRACTION_STEPS = 2**16  # along a pixel's side, so that a position in it fits two uint16


def check_nside(nside: int, field: str = "nside") -> int:
    if not 1 <= nside <= MAX_NSIDE or int(nside).bit_count() != 1:
        raise Refusal(f"{field!r} is {nside}; give a power of two from 1 to {MAX_NSIDE}")
    return nside


def nside_of(values: Array) -> int:
    nside = isqrt(values.shape[-1] // 12)
    if 12 * nside**2 != values.shape[-1]:
        raise Refusal(f"a map has {values.shape[-1]} pixels; give a full HEALPix map of 12 nside^2")
    return nside


def nested_pixels(nside: int, angles: Angles) -> Array:
    return _look_up(nside, angles, np.empty((0, 2), np.uint16))


def pixels_and_fractions(nside: int, angles: Angles) -> tuple[Array, Array]:
    """NESTED pixels, and where in them each direction lies, in ``FRACTION_STEPS`` of a side.

    The two fractions count from the south corner towards the east one, and towards the west one.
    """
    fractions = np.empty((len(angles.theta), 2), np.uint16)
    return _look_up(nside, angles, fractions), fractions


def _look_up(nside: int, angles: Angles, fractions: Array) -> Array:
    from skyloom.maps.projection import project  # numba is slow to import, and figures need none of it

    return project(nside, np.ascontiguousarray(angles.theta), np.ascontiguousarray(angles.phi), fractions)


def nested_to_ring(nside: int, pixels: Array) -> Array:
    return Healpix_Base(nside, "NEST").nest2ring(pixels.astype(np.int64))


def ring_pixel_centres(nside: int) -> tuple[Array, Array]:
    """Colatitude and longitude of all pixels, in RING order."""
    theta, phi = Healpix_Base(nside, "RING").pix2ang(np.arange(12 * nside**2)).T
    return theta, phi


def in_nested_order(ring_values: Array) -> Array:
    return ring_values[..., nested_to_ring(nside_of(ring_values), np.arange(ring_values.shape[-1]))]


def in_ring_order(nested_values: Array) -> Array:
    base = Healpix_Base(nside_of(nested_values), "RING")
    return nested_values[..., base.ring2nest(np.arange(nested_values.shape[-1]))]


def with_neighbours(nside: int, nested: Array) -> Array:
    """NESTED pixels and those that touch them, sorted."""
    if not nested.size:
        return nested
    around = Healpix_Base(nside, "NEST").neighbors(nested.astype(np.int64))
    return np.union1d(nested, around[around >= 0])
