"""Sines and arctangents for compiled loops, good to a few units of rounding.

A call into the C library keeps a loop from being vectorised. These are plain arithmetic, and about
four times as fast, which decides how long a billion samples take to point.
"""

import numpy as np

from skyloom.core.compiled import inlined


@inlined
def sine_near_zero(x: float) -> float:
    """For |x| <= pi / 4."""
    s = x * x
    tail = 1 / 362880 + s * (-1 / 39916800 + s * (1 / 6227020800 - s / 1307674368000))
    return x + x * s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * tail)))


@inlined
def cos_sin(x: float) -> tuple[float, float]:
    quarter = 0.25 * (x - 2 * np.pi * np.floor(x * (0.5 / np.pi) + 0.5))
    sine = sine_near_zero(quarter)
    cos_twice, sin_twice = 1 - 2 * sine * sine, 2 * sine * np.sqrt(1 - sine * sine)
    return 1 - 2 * sin_twice * sin_twice, 2 * sin_twice * cos_twice


@inlined
def arctan2(y: float, x: float) -> float:
    steep = abs(y) > abs(x)
    low, high = (abs(x), abs(y)) if steep else (abs(y), abs(x))
    high += np.sqrt(low * low + high * high)  # each such step halves the angle
    t = low / (high + np.sqrt(low * low + high * high) + 1e-300)
    s = t * t
    tail = -1 / 11 + s * (1 / 13 + s * (-1 / 15 + s * (1 / 17 + s * (-1 / 19 + s / 21))))
    angle = 4 * t * (1 + s * (-1 / 3 + s * (1 / 5 + s * (-1 / 7 + s * (1 / 9 + s * tail)))))
    angle = np.pi / 2 - angle if steep else angle
    angle = np.pi - angle if x < 0 else angle
    return -angle if y < 0 else angle
