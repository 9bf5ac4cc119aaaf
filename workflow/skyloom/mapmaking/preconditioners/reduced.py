"""A small copy of the problem, in which samples are merged into bins, and pixels into cells.

F counts the samples of every bin in every cell, and C is its row sums. Taking the noise within a bin
as white, Sigma on the cells is nearly P^T P + F^T C^-1 (mean(C) R - C) C^-1 F, with R the filter
along each closed row of bins. This is positive semi-definite and blind to a constant, as Sigma is.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skyloom.arrays import Array
from skyloom.compiled import kernel
from skyloom.mapmaking.blocks import add_block_product
from skyloom.mapmaking.fft import convolver
from skyloom.mapmaking.filter import NoiseFilter
from skyloom.mapmaking.unknowns import Unknowns
from skyloom.parallel import split_evenly

_BATCH_BINS = 1 << 16


class Binning(NamedTuple):
    """How a tile is binned: rows between ``edges``, each of ``width`` bins that stand for ``cycle`` samples."""

    edges: Array
    bins: Array
    width: int
    cycle: int


class Rows(NamedTuple):
    """F as a list of entries (bin, cell, sums of the I, Q, U responses), with C and a weight for each row."""

    bins: Array
    cells: Array
    sums: Array
    counts: Array
    weights: Array


def merge_samples(binning: Binning, cells: Array, response: Array, weights: Array) -> Rows:
    rows = len(binning.edges) - 1
    return Rows(*_merge(binning.edges, binning.bins, binning.width, cells, response), np.resize(weights, rows))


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
            batches += [(along_rows, _joined(members[i : i + size])) for i in range(0, len(members), size)]
        self._shares = split_evenly(batches, [len(rows.bins) for _, rows in batches], unknowns.team.threads)

    def apply(self, x: Array) -> Array:
        def run(batches: Sequence[tuple[NoiseFilter, Rows]]) -> Array:
            out = np.zeros(x.size)
            for noise_filter, rows in batches:
                work = convolver(len(rows.counts), noise_filter.fft_length, np.float32, False)
                means = _bin_means(work.rows, x, *rows[:4])
                work.convolve(noise_filter)
                _spread(out, means, work.rows, *rows)
            return out

        out, *others = self._unknowns.team.map(run, self._shares)
        for other in others:
            out += other
        add_block_product(self._blocks, x, self._unknowns.sum(out))
        return out


def _joined(members: list[Rows]) -> Rows:
    if len(members) == 1:
        return members[0]
    offsets = np.cumsum([0, *(rows.counts.size for rows in members)], dtype=np.uint32)
    shifted = [rows._replace(bins=rows.bins + offset) for rows, offset in zip(members, offsets, strict=False)]
    return Rows(*(np.concatenate(part) for part in zip(*shifted, strict=True)))


@kernel
def _merge(edges: Array, bins: Array, width: int, cells: Array, response: Array) -> tuple[Array, Array, Array, Array]:
    """One entry for the samples that share row, bin and cell. Each bin keeps a linked list of its entries."""
    entry_bins, entry_cells = np.empty(cells.size, np.uint32), np.empty(cells.size, np.uint32)
    before, sums = (
        np.empty(cells.size, np.int32),
        np.empty((cells.size, 3 if response.size else 1), np.float32),
    )
    counts, used, entry = np.zeros((edges.size - 1, width), np.float32), 0, 0
    for row in range(edges.size - 1):
        latest = np.full(width, -1, np.int32)
        for i in range(edges[row], edges[row + 1]):
            if i == edges[row] or bins[i] != bins[i - 1] or cells[i] != cells[i - 1]:
                entry = latest[bins[i]]
                while entry >= 0 and entry_cells[entry] != cells[i]:
                    entry = before[entry]
                if entry < 0:
                    entry, used = used, used + 1
                    entry_bins[entry], entry_cells[entry] = row * width + bins[i], cells[i]
                    before[entry], latest[bins[i]], sums[entry] = latest[bins[i]], entry, 0
            sums[entry, 0] += 1
            if response.size:
                sums[entry, 1] += response[i, 0]
                sums[entry, 2] += response[i, 1]
    flat = counts.ravel()
    for entry in range(used):
        flat[entry_bins[entry]] += sums[entry, 0]
    return entry_bins[:used].copy(), entry_cells[:used].copy(), sums[:used].copy(), counts


@kernel
def _bin_means(copy: Array, x: Array, bins: Array, cells: Array, sums: Array, counts: Array) -> Array:
    """C^-1 F x, and a copy to filter. An empty bin takes the mean of its row's other bins."""
    flat = np.zeros(counts.size)
    if sums.shape[1] == 1:
        for e in range(bins.size):
            flat[bins[e]] += sums[e, 0] * x[cells[e]]
    else:
        for e in range(bins.size):
            j = cells[e]
            flat[bins[e]] += sums[e, 0] * x[j] + sums[e, 1] * x[j + 1] + sums[e, 2] * x[j + 2]
    means = flat.reshape(counts.shape)
    for row in range(len(means)):
        mean, count, total, filled = means[row], counts[row], 0.0, 0
        for b in range(mean.size):
            mean[b] /= max(count[b], 1)
            total += mean[b]
            filled += count[b] > 0
        for b in range(mean.size):
            copy[row, b] = mean[b] - total / filled if count[b] > 0 else 0
    return means


@kernel
def _spread(
    out: Array,
    means: Array,
    filtered: Array,
    bins: Array,
    cells: Array,
    sums: Array,
    counts: Array,
    weights: Array,
) -> None:
    """out += F^T C^-1 (mean(C) filtered - C means), through the transpose of ``_bin_means``."""
    for row in range(len(means)):
        mean, count, values, total, samples, filled = means[row], counts[row], filtered[row], 0.0, 0.0, 0
        for b in range(mean.size):
            total += values[b] * (count[b] > 0)
            samples += count[b]
            filled += count[b] > 0
        for b in range(mean.size):
            mean[b] = weights[row] * (samples / mean.size * (values[b] - total / filled) / max(count[b], 1) - mean[b])
    flat = means.ravel()
    if sums.shape[1] == 1:
        for e in range(bins.size):
            out[cells[e]] += sums[e, 0] * flat[bins[e]]
    else:
        for e in range(bins.size):
            for s in range(3):
                out[cells[e] + s] += sums[e, s] * flat[bins[e]]
