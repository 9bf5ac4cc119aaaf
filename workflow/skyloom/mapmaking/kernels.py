"""Compiled loops for P and P^T.

``index`` gives each sample's place among the unknowns, where I, Q and U lie side by side.
``response`` holds its weights for Q and U, and is empty for intensity alone.
Row r of a buffer covers the samples from ``first + r * step``.
"""

import numpy as np

from skyloom.arrays import Array
from skyloom.compiled import inlined, kernel

_Q, _U = np.uint64(1), np.uint64(2)  # unsigned, like the index, so that no test for a negative one is compiled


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


@kernel
def unroll(buffer: Array, x: Array, index: Array, response: Array, first: int, step: int) -> None:
    """rows = P x"""
    for r in range(row_count(buffer)):
        row, start = row_of(buffer, r), first + r * step
        where, weights = index[start : start + row.size], response[start:].ravel()
        if response.size:
            for i in range(where.size):
                j = where[i]
                row[i] = x[j] + weights[2 * i] * x[j + _Q] + weights[2 * i + 1] * x[j + _U]
        else:
            for i in range(where.size):
                row[i] = x[where[i]]
        row[where.size :] = 0


@kernel
def project(
    out: Array, buffer: Array, scales: Array, index: Array, response: Array, first: int, step: int, half: int
) -> None:
    """out += P^T rows, leaving out the ``half`` samples of overlap at each end."""
    for r in range(row_count(buffer)):
        row, scale, start = row_of(buffer, r)[half:], scales[r], first + r * step + half
        where, weights = index[start : min(start + step, index.size - half)], response[start:].ravel()
        if response.size:
            for i in range(where.size):
                j, value = where[i], scale * row[i]
                out[j] += value
                out[j + _Q] += weights[2 * i] * value
                out[j + _U] += weights[2 * i + 1] * value
        else:
            for i in range(where.size):
                out[where[i]] += scale * row[i]


@kernel
def multiply_rows(rows: Array, factors: Array) -> None:
    for r in range(rows.shape[0]):
        row = rows[r]
        for i in range(row.size):
            row[i] *= factors[i]


@kernel
def accumulate_blocks(sums: Array, scales: Array, index: Array, response: Array, step: int) -> None:
    """Per pixel: the hits, then the upper triangle of the weighted P^T P."""
    for r in range(scales.size):
        scale, where, weights = scales[r], index[r * step : (r + 1) * step], response[r * step :]
        for i in range(where.size):
            pixel = where[i] // 3 if response.size else where[i]
            if pixel >= sums.shape[0]:  # a flagged sample
                continue
            sums[pixel, 0] += 1
            sums[pixel, 1] += scale
            if response.size:
                q, u = 1.0 * weights[i, 0], 1.0 * weights[i, 1]
                sums[pixel, 2] += scale * q
                sums[pixel, 3] += scale * u
                sums[pixel, 4] += scale * q * q
                sums[pixel, 5] += scale * q * u
                sums[pixel, 6] += scale * u * u


@kernel
def mark_submaps(seen: Array, pixels: Array, shift: int) -> None:
    for pixel in pixels:
        if pixel >= 0:
            seen[pixel >> shift] = True


@kernel
def localise(pixels: Array, submap_starts: Array, shift: int, stokes: int) -> None:
    """Turn pixel numbers into places among this rank's unknowns."""
    for i in range(pixels.size):
        if pixels[i] >= 0:
            pixels[i] = (submap_starts[pixels[i] >> shift] + (pixels[i] & ((1 << shift) - 1))) * stokes
