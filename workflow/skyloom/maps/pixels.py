"""HEALPix pixel numbers."""

from math import isqrt

import numpy as np
from ducc0.healpix import Healpix_Base

from skyloom.arrays import Array
from skyloom.errors import Refusal
from skyloom.frames import Angles

MAX_NSIDE = 8192  # the largest whose pixel numbers fit 32 bits


def check_nside(nside: int, field: str = "nside") -> int:
    if not 1 <= nside <= MAX_NSIDE or nside & (nside - 1):
        raise Refusal(f"{field!r} is {nside}; give a power of two from 1 to {MAX_NSIDE}")
    return nside


def nside_of(values: Array) -> int:
    nside = isqrt(values.shape[-1] // 12)
    if 12 * nside**2 != values.shape[-1]:
        raise Refusal(f"a map has {values.shape[-1]} pixels; give a full HEALPix map of 12 nside^2")
    return nside


def nested_pixels(nside: int, angles: Angles) -> Array:
    pairs = np.stack([angles.theta, angles.phi], axis=-1)
    return Healpix_Base(nside, "NEST").ang2pix(pairs).astype(np.int32)


def nested_to_ring(nside: int, pixels: Array) -> Array:
    return Healpix_Base(nside, "NEST").nest2ring(pixels.astype(np.int64))


def in_nested_order(ring_values: Array) -> Array:
    return ring_values[..., nested_to_ring(nside_of(ring_values), np.arange(ring_values.shape[-1]))]
