"""Quick tests on sampled bands, which spare data without shared noise the cost of a fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from skyloom.core.arrays import Array
from skyloom.noise.modes.windows import Band

_SURE = 3.0  # chance exceeds the bound with a probability below exp(-_SURE**2 / 2), and in practice far below
_LEAST_EXCESS = 1.3
_POWER_STEPS = 8
_MOST_POOLED = 500
_COMPARED_DETECTORS = 64


def leading_direction(values: Array) -> tuple[Array, float]:
    """The unit vector across detectors along which the columns vary most, and their mean square along it."""
    direction = values[:, np.argmax(np.einsum("ij,ij->j", values, values))]
    for _ in range(_POWER_STEPS):
        direction = values @ (direction @ values)
        direction = direction / (np.linalg.norm(direction) or 1)
    return direction, float(np.mean((direction @ values) ** 2))


def shows_modes(residual: Sequence[Band], raw: Sequence[Band]) -> bool:
    """Whether some mixture of detectors varies more than chance allows, in the residual and in the data alike.

    The sky is shared too, but only in the data. What a map takes out of the noise is shared, but only in the residual.
    """
    for left, whole in zip(_pooled(residual), _pooled(raw), strict=True):
        detectors, columns = left.shape
        bound = max(_LEAST_EXCESS, (1 + (np.sqrt(detectors) + _SURE) / np.sqrt(columns)) ** 2)
        direction, variance = leading_direction(left)
        if variance > bound and np.mean((direction @ whole) ** 2) > bound:
            return True
    return False


def _pooled(bands: Sequence[Band]) -> Iterator[Array]:
    """Each band; and the lowest ones together, since each of those has too few columns for a few detectors."""
    lowest = np.zeros((len(bands[0].values), 0))
    for band in bands:
        yield (values := _standardised(band))
        if lowest.shape[1] < _MOST_POOLED:
            yield (lowest := np.hstack([lowest, values]))


def quieter(first: Sequence[Band], second: Sequence[Band]) -> list[Band]:
    """In each band, the sample whose covariance has the smaller determinant."""

    def size(band: Band) -> float:
        some = band.values[:: 1 + len(band.values) // _COMPARED_DETECTORS]
        return float(np.log(np.linalg.svd(some, compute_uv=False).clip(1e-150)).sum())

    return [min(pair, key=size) for pair in zip(first, second, strict=True)]


def _standardised(band: Band) -> Array:
    """Rows and columns of unit variance, so that no loud detector or loud hour passes for a mode."""
    values = band.values
    for axis in (1, 0, 1):
        squares = np.sum(values**2, axis, keepdims=True) / np.maximum(band.present.sum(axis, keepdims=True), 1)
        values = values / np.sqrt(np.maximum(squares, 1e-300))
    return values
