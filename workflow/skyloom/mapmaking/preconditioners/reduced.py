"""A small copy of the problem, in which samples are merged into bins, and pixels into cells.

F counts the samples of every bin in every cell, and C is its row sums. Taking the noise within a bin
as white, Sigma on the cells is nearly P^T P + F^T C^-1 (mean(C) R - C) C^-1 F, with R the filter
along each closed row of bins. This is positive semi-definite and blind to a constant, as Sigma is.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from skyloom.core.arrays import Array, slabs
from skyloom.core.compiled import kernel
from skyloom.core.parallel import split_evenly
from skyloom.mapmaking.blocks import add_block_product
from skyloom.mapmaking.sharing.unknowns import Unknowns
from skyloom.mapmaking.weights.fft import convolver
from skyloom.mapmaking.weights.filter import NoiseFilter

_BATCH_BINS = 1 << 16
_LONGEST_SEARCH = 6  # a cell missed by the search gets a second entry, which costs only time


class Binning(NamedTuple):
    """How a tile is binned: rows between ``edges``, each of ``width`` bins that stand for ``cycle`` samples.

    ``bins`` gives each sample's. They are ``in_order`` if a row never comes back to a bin.
    """

    edges: Array
    bins: Array
    width: int
    cycle: int
    in_order: bool = False


class Rows(NamedTuple):
    """F, bin by bin: how many entries each bin has, and their cells and summed I, Q, U responses. ``counts`` is C."""

    sizes: Array
    cells: Array
    sums: Array
    counts: Array
    weights: Array


def entry_bytes(stokes: int) -> int:
    return 4 + 4 * stokes


def merge_samples(binning: Binning, cells: Array, response: Array, weights: Array) -> Rows:
    rows = len(binning.edges) - 1
    merge = _merge_runs if binning.in_order and not response.size else _merge
    sizes, cells, sums, counts = merge(binning.edges, binning.bins, binning.width, cells, response)
    return Rows(sizes, cells, sums, counts, np.resize(weights, rows))


Batch = tuple[NoiseFilter, Rows]


def join_rows(parts: Iterable[tuple[NoiseFilter, Binning, Rows]]) -> list[Batch]:
    """Tiles' rows in batches that each take one call, with the filter along them."""
    groups = defaultdict(list)
    for noise_filter, binning, rows in parts:
        groups[noise_filter, binning.cycle, binning.width].append(rows)
    batches = []
    for (noise_filter, cycle, width), members in groups.items():
        along_rows = NoiseFilter(noise_filter.at(np.arange(width // 2 + 1) / cycle), width, 0)
        for start, stop in slabs(0, len(members), max(1, _BATCH_BINS // members[0].counts.size)):
            batches.append((along_rows, Rows(*map(np.concatenate, zip(*members[start:stop], strict=True)))))
    return batches


class ReducedEquations:
    """``blocks`` is P^T P on the cells."""

    def __init__(self, unknowns: Unknowns, batches: Sequence[Batch], blocks: Array) -> None:
        self._unknowns, self._blocks = unknowns, blocks
        costs = [len(rows.cells) + rows.counts.size for _, rows in batches]
        self.cost = sum(costs)
        self._shares = split_evenly(batches, costs, unknowns.team.threads)

    def apply(self, x: Array) -> Array:
        def run(batches: Sequence[Batch]) -> Array:
            out = np.zeros(x.size)
            for noise_filter, rows in batches:
                work = convolver(len(rows.counts), noise_filter.fft_length, np.float32, tuned=False, paired=False)
                buffer = work.buffer.reshape(rows.counts.shape)
                means = _bin_means(buffer, x, *rows[:4])
                work.convolve(noise_filter)
                _spread(out, means, buffer, *rows)
            return out

        out, *others = self._unknowns.team.map(run, self._shares)
        for other in others:
            out += other
        add_block_product(self._blocks, x, self._unknowns.sum(out))
        return out


@kernel
def _merge(edges: Array, bins: Array, width: int, cells: Array, response: Array) -> tuple[Array, Array, Array, Array]:
    """One entry for the samples that share row, bin and cell. Each bin keeps a linked list of its entries."""
    found, before = np.empty(cells.size, np.uint32), np.empty(cells.size, np.int32)
    sums = np.empty((cells.size, 3 if response.size else 1), np.float32)
    latest: Any = np.full((edges.size - 1, width), -1, np.int32)
    used = entry = 0
    for row in range(edges.size - 1):
        for i in range(edges[row], edges[row + 1]):
            if i == edges[row] or bins[i] != bins[i - 1] or cells[i] != cells[i - 1]:
                entry = latest[row, bins[i]]
                for _ in range(_LONGEST_SEARCH):
                    if entry < 0 or found[entry] == cells[i]:
                        break
                    entry = before[entry]
                if entry < 0 or found[entry] != cells[i]:
                    entry, used = used, used + 1
                    found[entry], before[entry], latest[row, bins[i]] = cells[i], latest[row, bins[i]], entry
                    for s in range(sums.shape[1]):
                        sums[entry, s] = 0
            sums[entry, 0] += 1
            if response.size:
                sums[entry, 1] += response[i, 0]
                sums[entry, 2] += response[i, 1]
    sizes, counts, place = np.zeros(latest.shape, np.uint32), np.zeros(latest.shape, np.float32), 0
    ordered_cells, ordered_sums = np.empty(used, np.uint32), np.empty((used, sums.shape[1]), np.float32)
    for row, b in np.ndindex(latest.shape):
        entry, first, count = latest[row, b], place, 0.0
        while entry >= 0:
            ordered_cells[place] = found[entry]
            for s in range(sums.shape[1]):
                ordered_sums[place, s] = sums[entry, s]
            entry, place, count = before[entry], place + 1, count + sums[entry, 0]
        sizes[row, b], counts[row, b] = place - first, count
    return sizes, ordered_cells, ordered_sums, counts


@kernel
def _merge_runs(edges: Array, bins: Array, width: int, cells: Array, _: Array) -> tuple[Array, Array, Array, Array]:
    """The same for bins in order and intensity alone, and much quicker: an entry for each run of samples in a cell."""
    sizes, counts = np.zeros((edges.size - 1, width), np.uint32), np.zeros((edges.size - 1, width), np.float32)
    firsts, used = np.empty(cells.size + 1, np.uint32), 0  # each entry's first sample
    for row in range(edges.size - 1):
        start = edges[row]
        while start < edges[row + 1]:
            stop, before = start + 1, used
            while stop < edges[row + 1] and bins[stop] == bins[start]:
                stop += 1
            own, firsts[used] = cells[start:stop], start
            used += 1
            for i in range(1, own.size):
                firsts[used] = start + i  # kept only if the cell has changed, so that there is no branch to mispredict
                used += own[i] != own[i - 1]
            sizes[row, bins[start]], counts[row, bins[start]], start = used - before, own.size, stop
    firsts[used] = cells.size
    found, sums = np.empty(used, np.uint32), np.empty((used, 1), np.float32)
    for entry in range(used):
        found[entry], sums[entry, 0] = cells[firsts[entry]], firsts[entry + 1] - firsts[entry]
    return sizes, found, sums, counts


@kernel
def _bin_means(copy: Array, x: Array, sizes: Array, cells: Array, sums: Array, counts: Array) -> Array:
    """C^-1 F x, and a copy to filter. An empty bin takes the mean of its row's other bins."""
    means, flat, first = np.empty(counts.shape), sums.ravel(), np.uint64(0)
    for row in range(len(means)):
        mean, count, total, filled = means[row], counts[row], 0.0, 0
        for b in range(mean.size):
            value, last = 0.0, first + sizes[row, b]
            if sums.shape[1] == 1:
                for e in range(first, last):
                    value += flat[e] * x[cells[e]]
            else:
                for e in range(first, last):
                    j = cells[e]
                    value += sums[e, 0] * x[j] + sums[e, 1] * x[j + 1] + sums[e, 2] * x[j + 2]
            mean[b], first = value / max(count[b], 1), last
            total += mean[b]
            filled += count[b] > 0
        for b in range(mean.size):
            copy[row, b] = mean[b] - total / filled if count[b] > 0 else 0
    return means


@kernel
def _spread(
    out: Array, means: Array, filtered: Array, sizes: Array, cells: Array, sums: Array, counts: Array, weights: Array
) -> None:
    """out += F^T C^-1 (mean(C) filtered - C means), through the transpose of ``_bin_means``."""
    flat, first = sums.ravel(), np.uint64(0)
    for row in range(len(means)):
        mean, count, values, total, samples, filled = means[row], counts[row], filtered[row], 0.0, 0.0, 0
        for b in range(mean.size):
            total += values[b] * (count[b] > 0)
            samples += count[b]
            filled += count[b] > 0
        typical, level = samples / mean.size, total / filled
        for b in range(mean.size):
            value = weights[row] * (typical * (values[b] - level) / max(count[b], 1) - mean[b])
            last = first + sizes[row, b]
            if sums.shape[1] == 1:
                for e in range(first, last):
                    out[cells[e]] += flat[e] * value
            else:
                for e in range(first, last):
                    for s in range(3):
                        out[cells[e] + s] += sums[e, s] * value
            first = last
