"""N^-1 for one block: detectors that share noise, over one stretch of time.

At each frequency of the cosine transform N = D + V E V^T. D is the detectors' own noise, E that of the modes, and V
holds the couplings. By Woodbury's identity N^-1 d = D^-1 (d - V u), where u = (E^-1 + V^T D^-1 V)^-1 V^T D^-1 d is
the best estimate of the modes. Arrays have a row for each detector or mode, and a column for each frequency.
"""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from ducc0.fft import dct

from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.instrument.noise import Mode, Share

_NEGLIGIBLE = 1e-3  # of the modes' power over that of the own noise in their direction


class Block:
    """``inverse`` is D^-1, ``couplings`` V, and ``core`` the covariance of u, up to the last frequency that matters."""

    def __init__(self, inverse: Array, shares: Sequence[Sequence[Share]], rate_hz: float) -> None:
        self.inverse, self._rate_hz = inverse, rate_hz
        places: dict[Mode, int] = {}
        entries = [(row, places.setdefault(m, len(places)), v) for row, own in enumerate(shares) for m, v in own]
        self._modes, self.couplings = list(places), np.zeros((len(shares), len(places)))
        for row, column, coupling in entries:
            self.couplings[row, column] += coupling
        count, length = len(places), inverse.shape[1]
        variances = self.variances(np.arange(length) / (2 * length))
        matters = np.flatnonzero(np.sum(variances * (self.couplings.T**2 @ inverse), axis=0) > _NEGLIGIBLE)
        reach = matters.max(initial=0) + 1
        # In units of each mode's rms, so that a mode with no power makes nothing singular.
        rms = np.sqrt(variances[:, :reach].T)
        scales = rms[:, :, None] * rms[:, None, :]
        pairs = (self.couplings[:, :, None] * self.couplings[:, None, :]).reshape(len(shares), -1)
        overlaps = (inverse[:, :reach].T @ pairs).reshape(reach, count, count)
        core = scales * np.linalg.inv(np.eye(count) + scales * overlaps)
        self.core = np.ascontiguousarray((core + core.transpose(0, 2, 1)).transpose(1, 2, 0)) / 2

    def variances(self, cycles_per_sample: Array) -> Array:
        """E."""
        frequency_hz = cycles_per_sample * self._rate_hz
        return np.reshape([mode.power(frequency_hz) for mode in self._modes], (-1, len(frequency_hz))) * self._rate_hz

    def weigh(self, parts: Sequence[Array]) -> None:
        """N^-1, in place, on the detectors' samples. Each part holds some consecutive rows."""
        for part in parts:
            dct(part, 2, (1,), inorm=1, out=part)
        self.take_out_modes(parts, weighted=True)
        for part in parts:
            dct(part, 3, (1,), inorm=1, out=part)

    def own_transform(self, samples: Array) -> Array:
        """The cosine transform of d - V u."""
        transform = dct(np.asarray(samples, float), 2, (1,), inorm=1)
        self.take_out_modes([transform], weighted=False)
        return transform

    def doubt(self, row: int) -> Array:
        """The variance of one detector's V u, by which its ``own_transform`` falls short of its own noise."""
        variance = np.tensordot(np.outer(self.couplings[row], self.couplings[row]), self.core, 2)
        return np.pad(variance, (0, self.inverse.shape[1] - len(variance)))

    def modes_in(self, parts: Sequence[Array]) -> Array:
        """u, from cosine transforms."""
        sums = np.zeros(self.core.shape[1:])
        for part, rows in _with_rows(parts):
            _add_weighted(sums, part, self.inverse[rows], self.couplings[rows])
        return _times_core(self.core, sums)

    def take_out_modes(self, parts: Sequence[Array], *, weighted: bool) -> None:
        modes = self.modes_in(parts)
        for part, rows in _with_rows(parts):
            _subtract(part, modes, self.inverse[rows], self.couplings[rows], weighted)


def _with_rows(parts: Sequence[Array]) -> list[tuple[Array, slice]]:
    return [
        (part, slice(stop - len(part), stop)) for part, stop in zip(parts, accumulate(map(len, parts)), strict=True)
    ]


@kernel
def _add_weighted(sums: Array, values: Array, inverse: Array, couplings: Array) -> None:
    """sums += V^T D^-1 d."""
    weighted = np.empty(sums.shape[1])
    for row in range(len(values)):
        for f in range(weighted.size):
            weighted[f] = inverse[row, f] * values[row, f]
        for mode in range(len(sums)):
            coupling, total = couplings[row, mode], sums[mode]
            for f in range(weighted.size):
                total[f] += coupling * weighted[f]


@kernel
def _times_core(core: Array, sums: Array) -> Array:
    modes = np.zeros_like(sums)
    for a in range(len(sums)):
        for b in range(len(sums)):
            for f in range(sums.shape[1]):
                modes[a, f] += core[a, b, f] * sums[b, f]
    return modes


@kernel
def _subtract(values: Array, modes: Array, inverse: Array, couplings: Array, weighted: bool) -> None:
    """d becomes d - V u, or D^-1 times that. The difference can be small, so it is taken in double precision."""
    own = np.empty(values.shape[1])
    for row in range(len(values)):
        for f in range(own.size):
            own[f] = values[row, f]
        for mode in range(len(modes)):
            coupling, estimate = couplings[row, mode], modes[mode]
            for f in range(estimate.size):
                own[f] -= coupling * estimate[f]
        for f in range(own.size):
            values[row, f] = own[f] * inverse[row, f] if weighted else own[f]
