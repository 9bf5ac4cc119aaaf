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
