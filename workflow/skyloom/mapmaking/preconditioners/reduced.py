"""A small copy of the problem, in which samples are merged into bins, and pixels into cells.

F counts the samples of every bin in every cell, and C is its row sums. Taking the noise within a bin
as white, Sigma on the cells is nearly P^T P + F^T C^-1 (mean(C) R - C) C^-1 F, with R the filter
along each closed row of bins. This is positive semi-definite and blind to a constant, as Sigma is.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from skyloom.arrays import Array
from skyloom.compiled import kernel
from skyloom.mapmaking.blocks import add_block_product
from skyloom.mapmaking.fft import convolver
from skyloom.mapmaking.filter import NoiseFilter
from skyloom.mapmaking.unknowns import Unknowns
from skyloom.parallel import split_evenly

_BATCH_BINS = 1 << 16
_LONGEST_SEARCH = 6  # a cell missed by the search gets a second entry, which costs only time


class Binning(NamedTuple):
    """How a tile is binned: rows between ``edges``, each of ``width`` bins that stand for ``cycle`` samples."""

    edges: Array
    bins: Array
    width: int
    cycle: int


class Rows(NamedTuple):
    """F, bin by bin: how many entries each bin has, and their cells and summed I, Q, U responses. ``counts`` is C."""

    sizes: Array
    cells: Array
    sums: Array
    counts: Array
    weights: Array


def merge_samples(binning: Binning, cells: Array, response: Array, weights: Array) -> Rows:
    rows = len(binning.edges) - 1
    sizes, cells, sums, counts = _merge(binning.edges, binning.bins, binning.width, cells, response)
    return Rows(sizes, cells, sums, counts, np.resize(weights, rows))


class ReducedEquations:
    """``parts`` pairs each tile's rows with its filter and cycle; ``blocks`` is P^T P on the cells."""

    def __init__(self, unknowns: Unknowns, parts: Sequence[tuple[NoiseFilter, int, Rows]], blocks: Array) -> None:
        self._unknowns, self._blocks = unknowns, blocks
        groups = defaultdict(list)
        for noise_filter, cycle, rows in parts:
            groups[noise_filter, cycle, rows.counts.shape[1]].append(rows)
        batches = []
        for (noise_filter, cycle, width), members in groups.items():
            along_rows = NoiseFilter(noise_filter.at(np.arange(width // 2 + 1) / cycle), width, 0)
            size = max(1, _BATCH_BINS // members[0].counts.size)
            batches += [(along_rows, members[i : i + size]) for i in range(0, len(members), size)]
        costs = [sum(len(rows.cells) + rows.counts.size for rows in batch) for _, batch in batches]
        self._shares = split_evenly(batches, costs, unknowns.team.threads)

    def apply(self, x: Array) -> Array:
        def run(batches: Sequence[tuple[NoiseFilter, list[Rows]]]) -> Array:
            out = np.zeros(x.size)
            for noise_filter, batch in batches:
                edges = list(accumulate((len(rows.counts) for rows in batch), initial=0))
                work = convolver(edges[-1], noise_filter.fft_length, np.float32, tuned=False, paired=False)
                parts = [
                    (rows, work.buffer.reshape(edges[-1], -1)[a:b])
                    for rows, (a, b) in zip(batch, pairwise(edges), strict=True)
                ]
                means = [_bin_means(buffer, x, *rows[:4]) for rows, buffer in parts]
                work.convolve(noise_filter)
                for mean, (rows, buffer) in zip(means, parts, strict=True):
                    _spread(out, mean, buffer, *rows)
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
