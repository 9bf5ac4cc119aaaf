"""From samples of the data to the modes that each detector shares, and a first, coarse spectrum of its own noise."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.instrument.noise import Mode, NoiseModel, Share, as_table
from skyloom.mapmaking.setup import Layout
from skyloom.noise.modes.factors import MOST_MODES, FactorAnalysis, Factors
from skyloom.noise.modes.screen import quieter, shows_modes
from skyloom.noise.modes.windows import Band, Series, families
from skyloom.noise.periodogram import Periodogram
from skyloom.streams.model import Stream

Sample = list[list[Band]]  # by family

_FEWEST_TO_TELL = 3  # of two detectors, one cannot say how much of the noise is shared
_SURE_SIGMAS = 2.0
_STEEPEST = -4.0


@dataclass
class Found:
    """By detector: its shares in the modes, and its own noise in wide bands. Only those that share any are named."""

    shares: dict[str, tuple[Share, ...]] = field(default_factory=dict)
    own: dict[str, Periodogram] = field(default_factory=dict)

    def model(self, detector: str) -> NoiseModel:
        own = self.own[detector]
        table = as_table(own.frequency_hz, own.power / own.modes)
        return NoiseModel(net=1.0, table=table, shared=self.shares[detector])


class ModeFinder:
    """``wanted`` is the number of modes, or None to let the data choose. False if there is nothing to look for."""

    def __init__(self, stream: Stream, layout: Layout, wanted: int | None) -> None:
        self._wanted, self._raw = wanted, Sample()
        self._families = [] if wanted == 0 else families(stream, layout, wanted + 1 if wanted else _FEWEST_TO_TELL)
        if wanted and not self._families:
            raise Refusal(
                f"{stream}: 'shared_modes' is {wanted}, but no {wanted + 1} detectors have chunks of the same rate, "
                "length and 'start_s' (averaged circles do not count); give fewer, or auto"
            )

    def __bool__(self) -> bool:
        return bool(self._families)

    def at_start(self, data: Series, residual: Series, layout: Layout) -> Found:
        """The data hold the sky, and the residual of a binned map its stripes. Each band takes the quieter."""
        self._raw = self._sample(data, layout)
        left = self._sample(residual, layout)
        chosen = self._screened(left)
        return self._fit([quieter(*pair) if own else [] for own, *pair in zip(chosen, left, self._raw, strict=True)])

    def in_residual(self, residual: Series, layout: Layout) -> Found:
        left = self._sample(residual, layout)
        return self._fit([bands * chosen for bands, chosen in zip(left, self._screened(left), strict=True)])

    def _sample(self, series: Series, layout: Layout) -> Sample:
        return [family.sample(series, layout.tiles) for family in self._families]

    def _screened(self, left: Sample) -> list[bool]:
        return [bool(self._wanted) or shows_modes(*pair) for pair in zip(left, self._raw, strict=True)]

    def _fit(self, sample: Sample) -> Found:
        found, numbered = Found(), 0
        for family, bands in zip(self._families, sample, strict=True):
            if not bands:
                continue
            factors = FactorAnalysis(bands).fit(self._wanted, min(family.largest_group // 2, MOST_MODES))
            frequency_hz = np.array([band.frequency_hz for band in bands])
            modes = _modes(factors, frequency_hz, numbered)
            numbered += len(modes)
            for row, name in enumerate(family.detectors if modes else ()):
                found.shares[name] = tuple(map(Share, modes, factors.couplings[row].tolist()))
                columns = factors.columns[:, row].clip(1)
                found.own[name] = Periodogram(
                    columns, columns * np.log(frequency_hz), columns * factors.own[:, row], columns
                )
        return found


def _modes(factors: Factors, frequency_hz: Array, first_number: int) -> Sequence[Mode]:
    """Tables through the bands in which each mode is detected, continued beyond them as a power law that falls."""
    modes = []
    detected = factors.strengths > _SURE_SIGMAS * np.sqrt(2 / factors.columns.max(axis=1))[:, None]
    for number, (power, sure) in enumerate(zip(factors.shared.T, detected.T, strict=True), first_number):
        log_hz, logs = np.log(frequency_hz), np.log(power)
        if (bands := np.flatnonzero(sure)).size > 1:
            slope = np.clip(np.polyfit(log_hz[bands], logs[bands], 1)[0], _STEEPEST, 0)
            # A band that shows nothing may only be too noisy to, so it takes the trend, up to what it could hide.
            trend = np.interp(log_hz, log_hz[bands], logs[bands] - slope * log_hz[bands]) + slope * log_hz
            hidden = np.log(
                power / factors.strengths[:, number - first_number] * np.sqrt(2 / factors.columns.max(axis=1))
            )
            logs = np.where(sure, logs, np.minimum(trend, hidden))
            log_hz, logs = np.append(log_hz[0] - 1, log_hz), np.append(logs[0] - slope, logs)
        modes.append(Mode(number, as_table(np.exp(log_hz), np.exp(logs))))
    return modes
