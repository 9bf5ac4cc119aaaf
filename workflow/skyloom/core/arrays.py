"""Array types and small helpers on indices."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def slabs(start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    """Consecutive half-open ranges of at most ``size`` that cover ``start:stop``."""
    return ((lo, min(lo + size, stop)) for lo in range(start, stop, size))


def true_runs(mask: Array) -> Array:
    """Start and stop, as rows, of each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def next_power_of_two(value: float) -> int:
    return 1 << max(0, int(np.ceil(value)) - 1).bit_length()


def chi_square_sigmas(ratio: Array, modes: Array) -> Array:
    """How far a mean of squares lies from 1, in Gaussian sigmas. Its cube root is nearly Gaussian for any count."""
    variance = 2 / (9 * np.maximum(modes, 0.5))
    return (np.cbrt(ratio) - 1 + variance) / np.sqrt(variance)


def robust_rms(values: Array) -> float:
    """Of Gaussian values about zero, from the median size of up to about 8,000 of them; outliers do not move it."""
    return 1.4826 * float(np.median(np.abs(values[:: 1 + len(values) // 8192 * 2]))) if len(values) else 0.0


def positions_in(ordered: Array, values: Array) -> Array:
    """The index of each value in a sorted array, or -1."""
    if not len(ordered):
        return np.full(values.shape, -1)
    found = np.searchsorted(ordered, values) % len(ordered)
    return np.where(ordered[found] == values, found, -1)


def sorted_distinct(values: Array) -> Array:
    """As ``np.unique``, whose hash table is ten times slower on a million numbers that are nearly in order."""
    ordered = np.sort(values, kind="stable")
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]


def order_of_distinct(values: Array) -> Array:
    """As ``np.argsort`` for distinct numbers from zero up, such as pixels. Where they are dense, no sort is needed."""
    if not len(values) or values.max() > 4 * len(values):
        return np.argsort(values)
    places = np.full(values.max() + 1, -1)
    places[values] = np.arange(len(values))
    return places[places >= 0]
