"""Sums of Wigner's functions d^l_mn, which take spectra to correlation functions and back."""

from math import comb

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel


def wigner_sums(spins: tuple[int, int], theta_rad: Array, factors: Array, edges: Array) -> Array:
    """Row i is the sum of factors[l] d^l_mn(theta) over edges[i] <= l < edges[i + 1]."""
    m, n = spins
    sign = (-1) ** (m - n) if m > n else 1
    lowest = np.sin(theta_rad / 2) ** abs(m - n) * np.cos(theta_rad / 2) ** abs(m + n)
    lowest *= sign * comb(2 * max(abs(m), abs(n)), abs(m - n)) ** 0.5
    return _recur(m, n, np.cos(theta_rad), lowest, factors, np.searchsorted(edges, np.arange(edges[-1]), "right") - 1)


@kernel
def _recur(m: int, n: int, x: Array, current: Array, factors: Array, rows: Array) -> Array:
    """The recurrence in l, from the lowest one's ``current`` at x = cos theta. Each l adds to row ``rows[l]``."""
    sums, before = np.zeros((rows[-1] + 1, len(x))), np.zeros(len(x))
    for ell in range(max(abs(m), abs(n)), len(rows)):
        scale = (ell + 1) * (2 * ell + 1) / np.sqrt(((ell + 1.0) ** 2 - m**2) * ((ell + 1.0) ** 2 - n**2))
        shift = m * n / max(ell * (ell + 1), 1)
        behind = np.sqrt((1.0 * ell**2 - m**2) * (ell**2 - n**2)) / max(ell * (2 * ell + 1), 1)
        total, factor = sums[max(rows[ell], 0)], factors[ell] if rows[ell] >= 0 else 0.0
        for k in range(len(x)):
            total[k] += factor * current[k]
            before[k] = scale * ((x[k] - shift) * current[k] - behind * before[k])
        before, current = current, before
    return sums
