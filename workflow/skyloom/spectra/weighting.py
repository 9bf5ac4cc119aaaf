"""The weights under which T, E and B are seen, and the pseudo-spectra of maps under them.

A pure B mode (Smith 2006, Phys. Rev. D 74, 083002) is the map's product with the B-type derivative of W Y_lm. If the
weight W and its slope vanish at the edge, no E mode adds to it. By the product rule it is a sum of three transforms:
for s = 0, 1, 2, that of the spin 2 - s map conj(eth^s W) (Q + iU), times a factor in l.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skyloom.core.arrays import Array
from skyloom.spectra.harmonics import PAIRS, multipoles
from skyloom.spectra.rings import Rings, block_power

_SMOOTHING_PIXELS = 0.6  # a Gaussian's sigma


class Window(NamedTuple):
    """A weight map, or its derivative of this spin as real and imaginary rows."""

    values: Array
    spin: int = 0

    def factor(self, lmax: int) -> Array:
        """What multiplies the transform under this window, at each l.

        For spin 0, 1 and 2 that is 1, 2 / sqrt((l - 1)(l + 2)) and 1 / sqrt((l - 1) l (l + 1)(l + 2)).
        """
        ell = np.arange(lmax + 1.0)
        divisor = (ell - 1) * (ell + 2) * (ell * (ell + 1) if self.spin == 2 else 0.25)
        return np.where(ell >= 2, np.maximum(divisor, 1) ** -0.5, 0) if self.spin else np.ones(lmax + 1)


class Weighting:
    """``weights`` has a row for T, or rows for T, E and B, on the pixels of ``rings``."""

    def __init__(self, rings: Rings, weights: Array, pure_b: bool = False) -> None:
        self.rings, self.weights = rings, weights
        self.windows: list[Window] = []
        self.of_field: list[list[int]] = []  # each field's places in ``windows``; equal weights share one
        for field, row in enumerate(weights):
            own = _with_derivatives(rings, row) if pure_b and field == 2 else [Window(row[None])]
            if len(own) == 1 and field and np.array_equal(row, weights[field - 1]):
                self.of_field.append(self.of_field[-1])
            else:
                self.of_field.append([len(self.windows) + i for i in range(len(own))])
                self.windows += own

    def pseudo_spectra(self, values: Array, other: Array | None, lmax: int) -> Array:
        """TT, or all of ``SPECTRA``. Mixed spectra of two maps are the mean of both orders."""
        pairs = PAIRS[: 1 if len(self.weights) == 1 else 6]
        power = np.zeros((len(pairs), lmax + 1))
        others = None if other is None else self._modes(other, lmax)
        for first_m, a in self._modes(values, lmax):
            b = a if others is None else next(others)[1]
            for row, (x, y) in zip(power, pairs, strict=True):
                one = block_power(a[x], b[y], first_m)
                row += one if a is b or x == y else (one + block_power(a[y], b[x], first_m)) / 2
        return power

    def _modes(self, values: Array, lmax: int) -> Iterator[tuple[int, list[Array]]]:
        """Blocks of T, less its weighted mean, and of E and B."""
        weight = self.weights[0]
        maps = [(((values[0] - values[0] @ weight / weight.sum()) * weight)[None], 0)]
        windows = [self.windows[i] for i in sorted({i for own in self.of_field[1:] for i in own})]
        for window in windows:
            if window.spin == 0:
                maps.append((window.values * values[1:], 2))
            else:
                product = (window.values[0] - 1j * window.values[1]) * (values[1] + 1j * values[2])
                rows = [product.real, product.imag] if window.spin == 1 else [-product.imag]  # spin 0: its B alone
                maps.append((np.array(rows), 2 - window.spin))
        b_windows = [self.windows[i] for i in self.of_field[-1]]
        for first_m, (of_intensity, *of_windows) in self.rings.blocks(maps, lmax):
            modes = [of_intensity[0]]
            if windows:
                # E's window comes first and B's last; they may be one. A transform's rows are E and B, or B alone.
                plain, *of_derivatives = of_windows[-len(b_windows) :]
                b_mode = plain[-1]
                for alm, window in zip(of_derivatives, b_windows[1:], strict=True):
                    b_mode += alm[-1] * window.factor(lmax)
                modes += [of_windows[0][0], b_mode]
            yield first_m, modes

    def window_spectra(self, lmax: int) -> Array:
        """The cross-spectra of the windows' gradient parts, then of their curl parts: (2, windows, windows, l)."""
        count = len(self.windows)
        power = np.zeros((2, count, count, lmax + 1))
        for first_m, found in self.rings.blocks(self.windows, lmax):
            for i, j in zip(*np.triu_indices(count), strict=True):
                for part, (a, b) in enumerate(zip(found[i], found[j], strict=False)):
                    power[part, i, j] += block_power(a, b, first_m)
                    power[part, j, i] = power[part, i, j]
        # In the convention of the other spins, a scalar's G is minus its a_lm.
        signs = np.array([1 if window.spin else -1 for window in self.windows])
        return power * np.outer(signs, signs)[:, :, None]


def _with_derivatives(rings: Rings, weight: Array) -> list[Window]:
    """All three come from the same a_lm, so that E cancels among them even where the pixels make a taper rough.

    Unsmoothed, the second derivative would ring into the cut, where there are no data to cancel E with.
    """
    lmax = 3 * rings.nside - 1
    ell = multipoles(lmax)
    alm = rings.analyse(weight, lmax, iterations=3) * np.exp(-0.5 * rings.pixel_sr * (_SMOOTHING_PIXELS * ell) ** 2)
    slope = -alm * np.sqrt(ell * (ell + 1.0))
    curvature = slope * np.sqrt(np.maximum((ell - 1.0) * (ell + 2), 0))
    return [Window(rings.synthesise(part, lmax, spin), spin) for spin, part in enumerate((alm, slope, curvature))]
