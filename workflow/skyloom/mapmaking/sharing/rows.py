"""The buffers in which P hands a tile's samples to N^-1. Row r covers the samples from ``first + r * step``."""

from collections.abc import Callable

from skyloom.core.arrays import Array
from skyloom.core.compiled import inlined, kernel

Fill = Callable[[Array, int, int], None]  # (buffer, first, step): write samples into the rows


@inlined
def row_of(buffer: Array, r: int) -> Array:
    """A buffer has shape (groups, samples, lanes), and a row in each lane of each group."""
    return buffer[r // buffer.shape[2], :, r % buffer.shape[2]]


@inlined
def row_count(buffer: Array) -> int:
    return buffer.shape[0] * buffer.shape[2]


@kernel
def copy_samples(buffer: Array, samples: Array, first: int, step: int) -> None:
    for r in range(row_count(buffer)):
        row, part = row_of(buffer, r), samples[first + r * step :]
        for i in range(row.size):
            row[i] = part[i] if i < part.size else 0


def filled_from(samples: Array) -> Fill:
    return lambda buffer, first, step: copy_samples(buffer, samples, first, step)
