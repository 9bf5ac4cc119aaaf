"""Shrink the reduced problem by adding up neighbouring rows that cross nearly the same cells.

Averaged circles do: the spin axis moves by a fraction of a cell from one to the next.
"""

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.mapmaking.preconditioners.reduced import Rows

_MOST_ROUNDS = 3
_WORTHWHILE = 0.65  # of the entries left by a round; rows that share less differ in their stripes


def stacked(rows: Rows, size: int) -> Rows:
    """``size`` is that of a vector on the cells."""
    for _ in range(_MOST_ROUNDS if len(rows.counts) > 1 else 0):
        pairs = Rows(*_add_pairs(*rows, size))
        if len(pairs.cells) > _WORTHWHILE * len(rows.cells):
            break
        rows = pairs
    return rows


@kernel
def _add_pairs(
    sizes: Array, cells: Array, sums: Array, counts: Array, weights: Array, size: int
) -> tuple[Array, Array, Array, Array, Array]:
    """A pair takes the lesser weight, and the other row's samples count for more."""
    shape = (len(sizes) + 1) // 2, sizes.shape[1]
    new_sizes, new_counts, new_weights = np.zeros(shape, np.uint32), np.zeros(shape, np.float32), np.empty(shape[0])
    new_cells, new_sums = np.empty_like(cells), np.zeros_like(sums)
    entry_of = np.empty(size, np.uint32)  # never cleared: what it says is checked
    stops, used = np.cumsum(sizes.ravel()).reshape(sizes.shape), 0
    for pair in range(shape[0]):
        new_weights[pair] = weights[2 * pair : 2 * pair + 2].min()
        for b in range(shape[1]):
            first = used
            for row in range(2 * pair, min(2 * pair + 2, len(sizes))):
                factor = weights[row] / new_weights[pair]
                new_counts[pair, b] += factor * counts[row, b]
                for e in range(stops[row, b] - sizes[row, b], stops[row, b]):
                    entry = np.int64(entry_of[cells[e]])
                    if not first <= entry < used or new_cells[entry] != cells[e]:
                        entry, used = np.int64(used), used + 1
                        entry_of[cells[e]], new_cells[entry] = entry, cells[e]
                    for s in range(sums.shape[1]):
                        new_sums[entry, s] += factor * sums[e, s]
            new_sizes[pair, b] = used - first
    return new_sizes, new_cells[:used], new_sums[:used], new_counts, new_weights
