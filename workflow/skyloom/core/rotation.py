"""Turn a detector's angles into another frame: ``to_vectors``, a matrix and ``to_angles``, compiled as one."""

from typing import Any

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.compiled import exact_kernel, inlined
from skyloom.core.trigonometry import arctan2, cos_sin


@exact_kernel
def rotated(rows: Any, theta: Array, phi: Array, psi: Array) -> tuple[Array, Array, Array]:
    """``rows`` is the matrix as a tuple of tuples. ``psi`` may be empty."""
    new_theta, new_phi, new_psi = np.empty(theta.size), np.empty(theta.size), np.empty(psi.size)
    for i in range(theta.size):
        (cos_t, sin_t), (cos_p, sin_p) = cos_sin(theta[i]), cos_sin(phi[i])
        x, y, z = _times(rows, sin_t * cos_p, sin_t * sin_p, cos_t)
        new_theta[i], new_phi[i] = arctan2(np.sqrt(x * x + y * y), z), arctan2(y, x)
    for i in range(psi.size):
        (cos_t, sin_t), (cos_p, sin_p), (south, east) = cos_sin(theta[i]), cos_sin(phi[i]), cos_sin(psi[i])
        x, y, _ = _times(rows, sin_t * cos_p, sin_t * sin_p, cos_t)
        px, py, pz = _times(
            rows, south * cos_t * cos_p - east * sin_p, south * cos_t * sin_p + east * cos_p, -south * sin_t
        )
        new_psi[i] = arctan2(x * py - y * px, -pz)
    return new_theta, new_phi, new_psi


@inlined
def _times(rows: Any, x: float, y: float, z: float) -> tuple[float, float, float]:
    a, b, c = rows
    return a[0] * x + a[1] * y + a[2] * z, b[0] * x + b[1] * y + b[2] * z, c[0] * x + c[1] * y + c[2] * z
