"""A simulated detector. Temperatures are in uK."""

from typing import Self

from pydantic import Field, model_validator

from skyloom.core.sections import InputFile, Section
from skyloom.instrument.beams import BEAM_KEYS, MOST_AXIS_RATIO, WIDEST_FWHM_ARCMIN, Beam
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
    beam_fwhm_arcmin: float | None = Field(default=None, gt=0, le=WIDEST_FWHM_ARCMIN)
    """Geometric mean of its own Gaussian beam's two widths. null: sky.fwhm_arcmin."""
    beam_axis_ratio: float = Field(default=1.0, ge=1, le=MOST_AXIS_RATIO)
    """That beam's major axis over its minor."""
    beam_angle_deg: float = 0.0
    """Angle of the major axis from the polariser, counted like psi."""
    beam_file: InputFile | None = None
    """A HEALPix FITS file of b_lm, in place of the Gaussian."""

    @property
    def has_beam(self) -> bool:
        return self.beam_fwhm_arcmin is not None or self.beam_axis_ratio != 1 or self.beam_file is not None

    def beam(self, usual_fwhm_arcmin: float) -> Beam:
        keys = {key: getattr(self, key) for key in BEAM_KEYS}
        if self.beam_file is None and self.beam_fwhm_arcmin is None:
            keys["beam_fwhm_arcmin"] = usual_fwhm_arcmin
        return Beam.from_keys(keys, f"detector {self.name}")

    @property
    def noise(self) -> NoiseModel:
        return NoiseModel(**{name: getattr(self, name) for name in LAW_FIELDS})

    @model_validator(mode="after")
    def _check_noise(self) -> Self:
        self.noise.check(f"detector {self.name}")
        return self
