"""A sample's response to Q and U, kept as tan(psi): half the memory of the two weights, and as precise."""

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.compiled import exact_kernel
from skyloom.core.trigonometry import cos_sin

_STEEPEST = 1e15  # its square still fits single precision


@exact_kernel
def tangents_of(psi: Array) -> Array:
    tangents = np.empty(psi.size, np.float32)
    for i in range(psi.size):
        cosine, sine = cos_sin(psi[i])
        tangents[i] = sine / cosine if abs(sine) < _STEEPEST * abs(cosine) else _STEEPEST
    return tangents


@exact_kernel
def response_of(tangents: Array, efficiency: float) -> Array:
    """efficiency * (cos 2psi, sin 2psi), in single precision. NaN marks a flagged sample, which gets zeros."""
    response = np.empty(2 * tangents.size, np.float32)
    zero, one, gain = np.float32(0), np.float32(1), np.float32(efficiency)
    for i in range(tangents.size):
        t, scale = (tangents[i], gain) if tangents[i] == tangents[i] else (zero, zero)
        scale /= one + t * t
        response[2 * i], response[2 * i + 1] = scale * (one - t * t), scale * (t + t)
    return response.reshape(-1, 2)
