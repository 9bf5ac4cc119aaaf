"""HEALPix pixel numbers."""

from math import isqrt
from typing import Any

import numpy as np
from ducc0.healpix import Healpix_Base

from skyloom.core.arrays import Array
from skyloom.core.compiled import exact_kernel, inlined
from skyloom.core.errors import Refusal
from skyloom.core.frames import Angles
from skyloom.core.trigonometry import sine_near_zero

MAX_NSIDE = 8192  # the largest whose pixel numbers fit 32 bits
FRACTION_STEPS = 1 << 16
_BLOCK = 512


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
    return _nested_pixels(nside, *map(np.ascontiguousarray, angles[:2]), np.empty((0, 2), np.uint16))


def pixels_and_fractions(nside: int, angles: Angles) -> tuple[Array, Array]:
    """NESTED pixels, and where in them each direction lies, in ``FRACTION_STEPS`` of a side.

    The two fractions count from the south corner towards the east one, and towards the west one.
    """
    fractions = np.empty((len(angles.theta), 2), np.uint16)
    return _nested_pixels(nside, *map(np.ascontiguousarray, angles[:2]), fractions), fractions


@exact_kernel
def _nested_pixels(nside: int, theta: Array, phi: Array, fractions: Array) -> Array:
    """HEALPix's projection (Gorski et al. 2005) with no branch or library call, so that it is vectorised.

    That makes it several times as fast as healpy's or ducc0's, and look-up is a large part of a map's time.
    """
    pixels, per_side = np.empty(theta.size, np.int32), 1 / nside
    sines, turns = np.empty(_BLOCK), np.empty(_BLOCK)
    faces, xs, ys = np.empty(_BLOCK, np.int32), np.empty(_BLOCK, np.int32), np.empty(_BLOCK, np.int32)
    for start in range(0, theta.size, _BLOCK):
        # Three short loops: in one long one, each step would wait for the last.
        down, around, found = theta[start:][:_BLOCK], phi[start:], pixels[start:]
        for i in range(down.size):
            sines[i] = sine_near_zero(0.5 * (down[i] if down[i] < np.pi / 2 else np.pi - down[i]))
            quarters = around[i] * (2 / np.pi)
            quarters -= 4 * np.floor(quarters / 4)
            turns[i] = quarters if quarters < 4 else 0.0
        for i in range(down.size):
            north, half, quarters = down[i] <= np.pi / 2, sines[i], turns[i]
            height, quarter = _height(down[i], half), np.floor(quarters)
            # Between the caps: count the edge lines that rise, and those that fall, to the east.
            along, across = nside * (0.5 + quarters), nside * 0.75 * (height if north else -height)
            rising, falling = np.floor(along - across), np.floor(along + across)
            first, second = np.floor(rising * per_side), np.floor(falling * per_side)
            face = first if first < second else second + 8
            face = (first + 4 if first < 4 else 4.0) if first == second else face
            x, y = falling - second * nside, nside - 1 - (rising - first * nside)
            # In a cap: the same lines, counted from the pole.
            radius = nside * np.sqrt(6.0) * half
            east = min(np.floor((quarters - quarter) * radius), nside - 1.0)
            west = min(np.floor((1 - (quarters - quarter)) * radius), nside - 1.0)
            cap = height > 2 / 3
            faces[i] = ((quarter if north else quarter + 8) if cap else face) * nside * nside
            xs[i] = (nside - 1 - west if north else east) if cap else x
            ys[i] = (nside - 1 - east if north else west) if cap else y
        for i in range(down.size):
            found[i] = faces[i] + _spread_bits(xs[i]) + 2 * _spread_bits(ys[i])
        within = fractions[start:]
        for i in range(down.size if fractions.size else 0):  # what the floors above have cut off
            north, half, quarters = down[i] <= np.pi / 2, sines[i], turns[i]
            height, quarter = _height(down[i], half), np.floor(quarters)
            along, across = nside * (0.5 + quarters), nside * 0.75 * (height if north else -height)
            x, y = along + across - np.floor(along + across), 1 - (along - across - np.floor(along - across))
            radius = nside * np.sqrt(6.0) * half
            east, west = (quarters - quarter) * radius, (1 - (quarters - quarter)) * radius
            east, west = east - min(np.floor(east), nside - 1.0), west - min(np.floor(west), nside - 1.0)
            x = (1 - west if north else east) if height > 2 / 3 else x
            y = (1 - east if north else west) if height > 2 / 3 else y
            within[i, 0] = np.int32(min(x * FRACTION_STEPS, FRACTION_STEPS - 1.0))
            within[i, 1] = np.int32(min(y * FRACTION_STEPS, FRACTION_STEPS - 1.0))
    return pixels


@inlined
def _height(theta: float, sine_of_half: float) -> float:
    """|cos(theta)|. The equator runs through pixels' corners, so there it is rounded as HEALPix's own code does."""
    height = 1 - 2 * sine_of_half * sine_of_half
    return height if height > 1e-8 else abs(np.pi / 2 - theta + np.cos(np.pi / 2))


@inlined
def _spread_bits(value: Any) -> Any:
    """Move bit k to place 2 k. Within a face, a NESTED number interleaves the bits of x and y."""
    value = (value | value << 8) & 0x00FF00FF
    value = (value | value << 4) & 0x0F0F0F0F
    value = (value | value << 2) & 0x33333333
    return (value | value << 1) & 0x55555555


def nested_to_ring(nside: int, pixels: Array) -> Array:
    return Healpix_Base(nside, "NEST").nest2ring(pixels.astype(np.int64))


def in_nested_order(ring_values: Array) -> Array:
    return ring_values[..., nested_to_ring(nside_of(ring_values), np.arange(ring_values.shape[-1]))]


def with_neighbours(nside: int, nested: Array) -> Array:
    """NESTED pixels and those that touch them, sorted."""
    if not nested.size:
        return nested
    around = Healpix_Base(nside, "NEST").neighbors(nested.astype(np.int64))
    return np.union1d(nested, around[around >= 0])
