"""A measured noise spectrum."""

from dataclasses import dataclass, replace

import numpy as np

from skyloom.core.arrays import Array
from skyloom.instrument.noise import NoiseModel

_FEWEST_MODES_IN_TABLE = 50


@dataclass(frozen=True)
class NoiseSpectrum:
    """Measured P(f) in unit^2 s, the number of real modes behind each value, and the fitted law."""

    frequency_hz: Array
    power: Array
    modes: Array
    fit: NoiseModel

    def tabulated(self) -> NoiseModel:
        """The table, with bins merged from the top down until each is precise enough to weigh data by."""
        rows, total = [], np.zeros(3)
        ratio = self.power / self.fit.power(self.frequency_hz)
        for sums in (self.modes * np.array([np.ones(len(ratio)), np.log(self.frequency_hz), ratio])).T[::-1]:
            total = total + sums
            if total[0] >= _FEWEST_MODES_IN_TABLE:
                frequency_hz = np.exp(total[1:2] / total[0])
                value = total[2] / total[0] * self.fit.power(frequency_hz) / self.fit.net**2
                rows.append((float(frequency_hz[0]), float(value[0])))
                total = np.zeros(3)
        return replace(self.fit, table=tuple(rows[::-1]))
