"""The noise spectrum of one stationary stretch."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from math import isfinite
from typing import NamedTuple

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.instrument.lag import noise_gain

LAW_FIELDS = ("net", "knee_hz", "alpha", "f_min_hz")
Table = tuple[tuple[float, float], ...]


class Mode(NamedTuple):
    """Noise that several detectors see at once. ``table`` holds (frequency in Hz, P) pairs, and is flat beyond them."""

    number: int
    table: Table

    def power(self, frequency_hz: Array) -> Array:
        return _interpolated(self.table, frequency_hz)


class Share(NamedTuple):
    """A detector sees ``coupling`` times the mode."""

    mode: Mode
    coupling: float


@dataclass(frozen=True, kw_only=True)
class NoiseModel:
    """The paper's ``P(f) = net^2 [1 + (f/knee_hz)^alpha]``, flat below ``f_min_hz``.

    ``net`` is in the stream's unit times sqrt(s): one sample's white rms is ``net * sqrt(rate)``.
    A ``table`` of (frequency in Hz, P / net^2) pairs replaces the law from its first frequency up.
    ``roll_off`` holds (frequency in Hz, factor) pairs for a low-pass filter, which multiply P(f) from their first
    frequency up. The map is not weighted by them, since such a filter has weakened the sky as much as the noise.
    All that is the detector's own noise. ``shared`` adds the modes that it has in common with others.
    ``undone_time_constant_s`` is set by a chunk whose lag was undone, which has multiplied P(f) by 1 / |T|^2. Shared
    modes are taken to have lagged as the sky did, so they have not risen.
    """

    net: float
    knee_hz: float = 0.0
    alpha: float = -1.0
    f_min_hz: float = 0.0
    table: Table = field(default=(), repr=False)
    roll_off: Table = field(default=(), repr=False)
    shared: tuple[Share, ...] = field(default=(), repr=False)
    undone_time_constant_s: float = field(default=0.0, repr=False)

    def check(self, source: str) -> None:
        if not (isfinite(self.net) and self.net > 0):
            raise Refusal(f"{source}: 'net' is {self.net}; give the white level, above zero, in unit * sqrt(s)")
        if self.alpha > 0:
            raise Refusal(
                f"{source}: 'alpha' is {self.alpha}; skyloom's law is 1 + (f/knee)^alpha with alpha negative, "
                f"while other codes (TOAST, litebird_sim) use the positive sign; give {-self.alpha}"
            )
        if not isfinite(self.alpha):
            raise Refusal(f"{source}: 'alpha' is {self.alpha}; give a negative slope such as -1")
        for name in ("knee_hz", "f_min_hz"):
            if not 0 <= getattr(self, name) < np.inf:
                raise Refusal(f"{source}: {name!r} is {getattr(self, name)}; give zero or a frequency in Hz")
        if not all(0 < value < np.inf for row in (*self.table, *self.roll_off) for value in row):
            raise Refusal(f"{source}: the tabulated spectrum is not positive throughout; use the fit instead")
        for name, table in (("table", self.table), ("roll_off", self.roll_off)):
            if any(later[0] < earlier[0] for earlier, later in pairwise(table)):
                raise Refusal(f"{source}: the frequencies in {name!r} do not rise; sort its rows")

    def power(self, frequency_hz: Array) -> Array:
        """P(f) in unit^2 s; infinite at zero frequency unless ``f_min_hz`` flattens it."""
        frequency = np.maximum(np.abs(frequency_hz), self.f_min_hz)
        shape = self._law(frequency)
        if self.table:
            first_hz, first = self.table[0]
            below = shape * (first / self._law(np.array(first_hz, float)))
            shape = np.where(frequency >= first_hz, _interpolated(self.table, frequency), below)
        return self.net**2 * shape * self.passed(frequency) * noise_gain(frequency_hz, self.undone_time_constant_s)

    def passed(self, frequency_hz: Array) -> Array | float:
        """The factor of ``roll_off``."""
        if not self.roll_off:
            return 1.0
        return np.where(frequency_hz >= self.roll_off[0][0], _interpolated(self.roll_off, frequency_hz), 1)

    def recorded(self) -> "NoiseModel":
        """As it was before a time constant was undone."""
        return replace(self, undone_time_constant_s=0.0)

    def scaled(self, factor: float) -> "NoiseModel":
        """The noise of the signal times ``factor``. A negative one turns the couplings to shared modes over."""
        shared = tuple(Share(mode, coupling * factor) for mode, coupling in self.shared)
        return replace(self, net=self.net * abs(factor), shared=shared)

    def as_independent(self, rate_hz: float) -> "NoiseModel":
        """With the shared noise counted as the detector's own."""
        if not self.shared:
            return self
        frequency_hz = np.geomspace(1e-7 * rate_hz, rate_hz / 2, 150)
        own = replace(self.recorded(), roll_off=()).power(frequency_hz)
        shared = sum(coupling**2 * mode.power(frequency_hz) for mode, coupling in self.shared)
        total = own + shared / noise_gain(frequency_hz, self.undone_time_constant_s)
        white = self.net**2 + total[-1] - own[-1]
        return replace(self, net=float(np.sqrt(white)), table=as_table(frequency_hz, total / white), shared=())

    def _law(self, frequency_hz: Array) -> Array:
        if self.knee_hz == 0:
            return np.ones_like(frequency_hz, dtype=float)
        with np.errstate(divide="ignore", over="ignore"):
            return 1 + (frequency_hz / self.knee_hz) ** self.alpha


def as_table(frequency_hz: Array, values: Array) -> Table:
    return tuple(zip(frequency_hz.tolist(), values.tolist(), strict=True))


def _interpolated(table: Table, frequency_hz: Array) -> Array:
    """Along straight lines in the logarithms."""
    return np.exp(np.interp(np.log(np.maximum(frequency_hz, table[0][0])), *np.log(table).T))
