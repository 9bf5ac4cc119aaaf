"""HEALPix's projection (Gorski et al. 2005) with no branch or library call, so that it is vectorised.

That makes it several times as fast as healpy's or ducc0's, and look-up is a large part of a map's time.

The sphere has 12 faces: 0 to 3 in the north, 4 to 7 on the equator, 8 to 11 in the south. In a face, x counts pixels
from the south corner towards the east one, and y towards the west one. A NESTED number is face * nside^2, plus the
bits of x in the even places and those of y in the odd ones.
"""

from typing import Any

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.compiled import exact_kernel, inlined
from skyloom.core.trigonometry import sine_near_zero
from skyloom.maps.pixels import FRACTION_STEPS

_BLOCK = 512  # samples whose intermediate values stay in the fastest cache


@exact_kernel
def project(nside: int, theta: Array, phi: Array, fractions: Array) -> Array:
    """NESTED pixels. Unless it is empty, ``fractions`` is filled as ``pixels.pixels_and_fractions`` describes."""
    pixels, per_side = np.empty(theta.size, np.int32), 1 / nside
    # The sine of half the angle from the nearer pole, and the longitude in quarter turns, from 0 to 4.
    sines, turns = np.empty(_BLOCK), np.empty(_BLOCK)
    face_starts, xs, ys = np.empty(_BLOCK, np.int32), np.empty(_BLOCK, np.int32), np.empty(_BLOCK, np.int32)
    for start in range(0, theta.size, _BLOCK):
        # Three short loops: in one long one, each step would wait for the last.
        thetas, phis, found = theta[start:][:_BLOCK], phi[start:], pixels[start:]
        for i in range(thetas.size):
            sines[i] = sine_near_zero(0.5 * (thetas[i] if thetas[i] < np.pi / 2 else np.pi - thetas[i]))
            quarters = phis[i] * (2 / np.pi)
            quarters -= 4 * np.floor(quarters / 4)
            turns[i] = quarters if quarters < 4 else 0.0
        for i in range(thetas.size):
            north, sine, quarters = thetas[i] <= np.pi / 2, sines[i], turns[i]
            height, quarter = _height(thetas[i], sine), np.floor(quarters)
            # Between the caps: count the edge lines that rise, and those that fall, to the east.
            along, across = nside * (0.5 + quarters), nside * 0.75 * (height if north else -height)
            rising, falling = np.floor(along - across), np.floor(along + across)
            # Each count of whole faces picks a column. If they agree, the face is on the equator.
            first, second = np.floor(rising * per_side), np.floor(falling * per_side)
            face = first if first < second else second + 8
            face = (first + 4 if first < 4 else 4.0) if first == second else face
            x, y = falling - second * nside, nside - 1 - (rising - first * nside)
            # In a cap: the same lines, counted from the pole.
            radius = nside * np.sqrt(6.0) * sine
            east = min(np.floor((quarters - quarter) * radius), nside - 1.0)
            west = min(np.floor((1 - (quarters - quarter)) * radius), nside - 1.0)
            cap = height > 2 / 3
            face_starts[i] = ((quarter if north else quarter + 8) if cap else face) * nside * nside
            xs[i] = (nside - 1 - west if north else east) if cap else x
            ys[i] = (nside - 1 - east if north else west) if cap else y
        for i in range(thetas.size):
            found[i] = face_starts[i] + _spread_bits(xs[i]) + 2 * _spread_bits(ys[i])
        within = fractions[start:]
        for i in range(thetas.size if fractions.size else 0):  # what the floors above have cut off
            north, sine, quarters = thetas[i] <= np.pi / 2, sines[i], turns[i]
            height, quarter = _height(thetas[i], sine), np.floor(quarters)
            along, across = nside * (0.5 + quarters), nside * 0.75 * (height if north else -height)
            x, y = along + across - np.floor(along + across), 1 - (along - across - np.floor(along - across))
            radius = nside * np.sqrt(6.0) * sine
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
    """Move bit k to bit 2k, for 16 bits. Each step cuts the groups of bits in two, and moves the upper halves up."""
    value = (value | value << 8) & 0x00FF00FF
    value = (value | value << 4) & 0x0F0F0F0F
    value = (value | value << 2) & 0x33333333
    return (value | value << 1) & 0x55555555
