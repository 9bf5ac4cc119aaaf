"""A measured noise spectrum."""

from dataclasses import dataclass

from skyloom.core.arrays import Array
from skyloom.instrument.noise import NoiseModel
from skyloom.noise.measured import measured_model


@dataclass(frozen=True)
class NoiseSpectrum:
    """Measured P(f) in unit^2 s, the number of real modes behind each value, and the fitted law.

    ``measured`` follows the values more closely. ``misfit`` says why the law does not serve, and is empty if it does.
    """

    frequency_hz: Array
    power: Array
    modes: Array
    fit: NoiseModel
    measured: NoiseModel | None = None
    misfit: str = ""

    def tabulated(self) -> NoiseModel:
        return self.measured or measured_model(self.frequency_hz, self.power, self.modes, self.fit)

    @property
    def model(self) -> NoiseModel:
        """The law if it fits, and else the measured spectrum."""
        return self.tabulated() if self.misfit else self.fit
