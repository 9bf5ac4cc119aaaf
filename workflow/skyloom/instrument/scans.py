"""The scans that can be simulated."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from skyloom.core.arrays import Array
from skyloom.core.sections import Section, not_negative, positive


class Spinner(Section):
    spin_rpm: float = Field(default=1.0, ge=1e-9, le=10**6)
    """Turns a minute."""
    opening_angle_deg: float = Field(default=85.0, gt=0, lt=180)
    """From the spin axis to the boresight."""
    step_arcmin: float = Field(default=30.0, ge=-(10**6), le=10**6)
    """How far the axis moves along the ecliptic after each period."""
    precession_deg: float = Field(default=7.5, ge=0, lt=90)
    """Radius of the cone that the axis follows about the ecliptic."""
    precession_periods: float = positive(360.0)
    """Pointing periods in one precession."""
    wobble_arcmin: float = not_negative(0.0, 10800)
    """Radius of the axis's nutation."""
    wobble_period_s: float = positive(323.0)
    """Duration of one nutation."""
    spin_drift: float = Field(default=0.0, ge=0, lt=0.5)
    """Fractional amplitude of a slow change in the spin rate."""


class Precessing(Section):
    """The defaults are LiteBIRD's."""

    spin_rpm: float = Field(default=0.05, ge=1e-9, le=10**6)
    """Turns a minute."""
    opening_angle_deg: float = Field(default=50.0, gt=0, lt=180)
    """From the spin axis to the boresight."""
    precession_deg: float = Field(default=45.0, ge=0, lt=90)
    """From the direction away from the Sun to the spin axis."""
    precession_period_s: float = Field(default=11540.88, ge=1e-3)
    """Duration of one precession."""
    orbit_days: float = Field(default=365.25, ge=1e-6)
    """Duration of one orbit of the Sun. Shorten it to cover the sky with few samples."""


class Balloon(Section):
    latitude_deg: float = Field(default=-79.0, gt=-90, lt=90)
    """Latitude of the flight."""
    drift_deg_per_day: float = -34.0
    """Drift in longitude, east positive."""
    target_ra_deg: float = 85.0
    """The sweeps are centred on the azimuth of this right ascension..."""
    target_dec_deg: float = Field(default=-45.0, ge=-90, le=90)
    """...and declination."""
    sweep_deg: float = positive(60.0)
    """Full width of a sweep in azimuth."""
    speed_deg_per_s: float = positive(1.0)
    """Speed in azimuth."""
    elevations_deg: list[Annotated[float, Field(ge=-180, le=180)]] = Field(default=[40.0, 45.0, 50.0], min_length=1)
    """Taken in turn, one a period."""


class Ground(Section):
    """Each period is a scan at constant elevation, through which the target rises or, in the next, sets."""

    latitude_deg: float = Field(default=-23.0, gt=-90, lt=90)
    """Latitude of the site."""
    target_ra_deg: float = 30.0
    """Each period is centred on this right ascension..."""
    target_dec_deg: float = Field(default=-35.0, gt=-90, lt=90)
    """...and declination."""
    elevations_deg: list[Annotated[float, Field(gt=0, lt=90)]] = Field(default=[50.0], min_length=1)
    """Taken in turn, each for a rising and a setting period."""
    sweep_deg: float = positive(20.0, 360)
    """Width in azimuth of the part at constant speed."""
    speed_deg_per_s: float = positive(1.5)
    """Speed in azimuth."""
    turnaround_s: float = not_negative(2.0, 10**6)
    """Duration of each turnaround, whose samples are flagged."""

    def hour_angles_rad(self) -> Array:
        """How far from the meridian the target is at each elevation; NaN if it never gets there."""
        latitude, dec = np.radians([self.latitude_deg, self.target_dec_deg])
        height = np.sin(np.radians(self.elevations_deg)) - np.sin(latitude) * np.sin(dec)
        with np.errstate(invalid="ignore"):
            return np.arccos(height / (np.cos(latitude) * np.cos(dec)))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if np.isnan(self.hour_angles_rad()).any():
            raise ValueError("the target never passes one of 'elevations_deg'; change that, or 'target_dec_deg'")
        return self
