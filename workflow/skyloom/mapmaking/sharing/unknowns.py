"""The layout of one rank's vector of unknowns: sky pixels, flagged samples, template amplitudes, harmonic modes."""

import numpy as np

from skyloom.core.arrays import Array, positions_in
from skyloom.core.compiled import kernel
from skyloom.core.parallel import Team
from skyloom.mapmaking.sharing.exchange import Exchange

# From the place of a pixel's I to those of its Q and U. Unsigned, so that loops need not test for a negative index.
TO_Q, TO_U = np.uint64(1), np.uint64(2)
_PADDING = 2  # a flagged sample is read as I, Q, U too, with no weight on the two places after its own


def submap_pixels(submaps: Array, shift: int) -> Array:
    """The NESTED pixels of some submaps. Submap s holds the ``2**shift`` pixels from ``s * 2**shift`` on."""
    return ((submaps[:, None] << shift) + np.arange(1 << shift)).ravel()


def submap_corners(submaps: Array, shift: int) -> Array:
    """Only the four at their corners, which NESTED order puts first, last, and at the thirds between."""
    return ((submaps[:, None] << shift) + np.arange(4) * (2**shift - 1) // 3).ravel()


class Unknowns:
    """A rank holds the submaps (runs of ``2**shift`` NESTED pixels) and flagged samples that its tiles touch.

    A vector is four slices, end to end:

        sky         I, or I, Q, U, of each of ``pixels`` in turn
        gaps        a value for each flagged sample, in the order of ``gap_keys``
        templates   an amplitude for each
        modes       the a_lm of a deconvolution

    Samples on bright sources count as flagged here: each has an unknown of its own in ``gaps``.
    Entries that several ranks hold are equal on all of them.
    """

    def __init__(
        self, team: Team, submaps: Array, shift: int, stokes: int, gap_keys: Array, templates: int, modes: int = 0
    ) -> None:
        self.team, self.stokes, self.gap_keys = team, stokes, gap_keys
        self._submaps, self.shift = submaps, shift
        self.pixels = submap_pixels(submaps, shift)
        self.sky = slice(0, len(self.pixels) * stokes)
        self.gaps = slice(self.sky.stop, self.sky.stop + len(gap_keys))
        self.templates = slice(self.gaps.stop, self.gaps.stop + templates)
        self.modes = slice(self.templates.stop, self.templates.stop + modes)
        self.size = self.modes.stop + _PADDING
        self._sky_exchange, self._gap_exchange = Exchange(team, submaps), Exchange(team, gap_keys)
        self.owned_pixels = np.repeat(self._sky_exchange.owned, 1 << shift)
        self.owned = np.full(self.size, team.rank == 0)
        self.owned[self.sky] = np.repeat(self.owned_pixels, stokes)
        self.owned[self.gaps] = self._gap_exchange.owned
        self.template_scales = np.ones(templates)  # on their entries in a norm

    def coarsened(self, levels: int, stokes: int) -> "Unknowns":
        """The same patches of sky, with nside halved up to ``levels`` times, and nothing but sky."""
        return Unknowns(self.team, self._submaps, max(0, self.shift - 2 * levels), stokes, self.gap_keys[:0], 0)

    def places_of(self, pixels: Array) -> Array:
        """The index of each NESTED pixel among ``self.pixels``; -1 for one that this rank does not hold."""
        found = positions_in(self._submaps, pixels >> self.shift)
        return np.where(found < 0, -1, (found << self.shift) + pixels % (1 << self.shift))

    def zeros(self) -> Array:
        return np.zeros(self.size)

    def maps(self, x: Array) -> Array:
        """A view of shape (pixels, Stokes parameters)."""
        return x[self.sky].reshape(-1, self.stokes)

    def keys(self) -> Array:
        """A number for each unknown that is the same on every rank, however many there are.

        Its remainder by three tells the kind: 0 for sky, 1 for a gap, 2 for the rest.
        """
        sky = (self.pixels[:, None] * self.stokes + np.arange(self.stokes)).ravel()
        return np.concatenate([3 * sky, 3 * self.gap_keys + 1, 3 * np.arange(self.size - self.gaps.stop) + 2])

    def sum_pixels(self, values: Array) -> None:
        """Sum an array of shape (pixels, columns) over the ranks, in place."""
        self._sky_exchange.sum(values.reshape(len(self._submaps), values.shape[1] << self.shift))

    def sum_gaps(self, values: Array) -> Array:
        """Sum an array with an entry for each flagged sample over the ranks, in place."""
        self._gap_exchange.sum(values[:, None])
        return values

    def sum(self, x: Array) -> Array:
        """Sum the ranks' contributions to a vector, in place."""
        self.sum_pixels(self.maps(x))
        self.sum_gaps(x[self.gaps])
        if (on_all := x[self.templates.start : self.modes.stop]).size:
            on_all[:] = self.team.sum(on_all)
        return x

    def dots(self, a: Array, b: Array, c: Array) -> Array:
        """a . b and a . c, in one sweep and one message."""
        parts = self.team.in_slices(lambda part: _owned_dots(a[part], b[part], c[part], self.owned[part]), len(a))
        return self.team.sum(np.sum(parts, axis=0))

    def add_scaled(self, y: Array, factor: float, x: Array) -> None:
        """y += factor x."""
        self.team.in_slices(lambda part: _add_scaled(y[part], factor, x[part]), len(y))

    def norm(self, x: Array, kind: str = "l2") -> float:
        """Of a right-hand side or a residual."""
        unscaled = x[self.templates].copy()
        x[self.templates] *= self.template_scales
        norm = float(self.dots(x, x, x)[0] ** 0.5 if kind == "l2" else max(self.team.gather(np.abs(x).max())))
        x[self.templates] = unscaled
        return norm

    def bytes_per_sum(self) -> int:
        """What this rank sends out, and gets back, in one ``sum``."""
        modes = (self.modes.stop - self.modes.start) * (self.team.size > 1)
        pixels = len(self._sky_exchange.shared) * self.stokes << self.shift
        return 8 * (pixels + len(self._gap_exchange.shared) + modes)


@kernel
def _owned_dots(a: Array, b: Array, c: Array, owned: Array) -> tuple[float, float]:
    with_b = with_c = 0.0
    for i in range(a.size):
        counted = a[i] if owned[i] else 0.0
        with_b += counted * b[i]
        with_c += counted * c[i]
    return with_b, with_c


@kernel
def _add_scaled(y: Array, factor: float, x: Array) -> None:
    for i in range(y.size):
        y[i] += factor * x[i]
