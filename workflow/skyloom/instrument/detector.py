"""A simulated detector. Temperatures are in uK."""

from typing import Self

from pydantic import Field, model_validator

from skyloom.core.sections import Section
from skyloom.instrument.noise import LAW_FIELDS, NoiseModel


class Detector(Section):
    name: str = Field(default="D1", pattern=r"^[^/]+$")
    """Any text without a slash. It seeds the detector's noise."""
    net: float = 148.1
    """White noise in uK sqrt(s)."""
    knee_hz: float = 0.1
    """Where the 1/f noise equals the white."""
    alpha: float = -1.0
    """Slope of the 1/f noise; negative."""
    f_min_hz: float = 0.0
    """The spectrum is flat below this."""
    offset_deg: float = 0.0
    """Distance from the boresight."""
    offset_direction_deg: float = 0.0
    """Direction of that offset: 0 away from the scan's axis, 90 along the scan."""
    pol_angle_deg: float = 0.0
    """Polariser angle, counted like that direction."""
    pol_efficiency: float = Field(default=1.0, ge=0, le=1)
    """The factor on Q and U."""
    time_constant_s: float = Field(default=0.0, ge=0)
    """A single pole that the sky passes through, before the noise is added."""

    @property
    def noise(self) -> NoiseModel:
        return NoiseModel(**{name: getattr(self, name) for name in LAW_FIELDS})

    @model_validator(mode="after")
    def _check_noise(self) -> Self:
        self.noise.check(f"detector {self.name}")
        return self
