"""What a user can choose about a simulation. Temperatures are in uK."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from skyloom.core.frames import Frame
from skyloom.core.sections import Section, not_negative, positive
from skyloom.instrument.detector import Detector
from skyloom.instrument.scans import Balloon, Spinner
from skyloom.maps.pixels import check_nside

Nside = Annotated[int, AfterValidator(check_nside)]
Content = Literal["sum", "signal", "noise"]


class UserMap(Section):
    path: str
    """A HEALPix FITS file, added as it is: no beam is applied."""
    frame: Frame | None = None
    """Needed if its header does not say."""
    unit: str | None = None
    """K, mK or uK; needed if its header does not say."""


class Sky(Section):
    nside: Nside = 64
    """Resolution of the simulated sky. Above map.nside, it brings sub-pixel error."""
    frame: Frame | None = None
    """Frame of its pixels. null: that of the first of `maps`, or else the scan's."""
    polarised: bool = False
    """Simulate Q and U too."""
    fwhm_arcmin: float = not_negative(60.0)
    """Width of the Gaussian beam."""
    cmb: str = "planck2018"
    """planck2018, scdm (the paper's), none, or the path of a C_l or D_l table."""
    table_kind: Literal["cl", "dl"] | None = None
    """What that table holds, if it does not say."""
    table_unit: str | None = None
    """K, mK or uK, whose square is that table's unit, if it does not say."""
    dipole: bool = False
    """Add the solar dipole."""
    synchrotron_uk: float = not_negative(0.0)
    """Peak of a thick Galactic disc, 10% polarised."""
    free_free_uk: float = not_negative(0.0)
    """Peak of a thin Galactic disc."""
    clusters: int = not_negative(0)
    """Number of SZ clusters."""
    cluster_uk: float = -500.0
    """Central decrement of the faintest, before the beam."""
    sources: int = not_negative(0)
    """Number of point sources."""
    source_uk: float = 200.0
    """Peak of the faintest, after the beam."""
    maps: list[UserMap] = []
    """Your own maps."""


class NoisePiece(Section):
    net_factor: float = positive(1.0)
    """Multiplies each detector's net."""
    knee_factor: float = not_negative(1.0)
    """Multiplies each detector's knee."""


class Simulation(Section):
    seed: int = not_negative(1)
    """With the realisation and a detector's name, this fixes every random number."""
    realisation: int = not_negative(0)
    """Number of the CMB and noise realisation. Ensembles count from 1."""
    content: Content = "sum"
    """signal, noise, or their sum."""
    scan: Literal["spinner", "balloon"] = "spinner"
    """Which of the two scans below is flown."""
    sample_rate_hz: float = positive(8.0)
    """Samples a second."""
    periods: int = positive(720)
    """Number of pointing periods."""
    period_s: float = positive(3600.0)
    """Duration of each."""
    chunk_periods: int | None = positive(None)
    """Periods in each chunk. null: one chunk a detector."""
    noise_pieces: list[NoisePiece] = []
    """Piecewise stationary noise: the chunks take these in turn."""
    hwp_hz: float = 0.0
    """Rotation rate of an ideal half-wave plate; 0 for none."""
    circles: bool = False
    """Draw the averaged circles of a strictly periodic spinner directly, without the full stream."""
    single_precision: bool = False
    """Store the signal in 4 bytes a sample."""
    spinner: Spinner = Spinner()
    """A Planck-like scan, in ecliptic coordinates."""
    balloon: Balloon = Balloon()
    """A BOOMERanG-like scan, in equatorial coordinates."""
    detectors: list[Detector] = Field(default=[Detector()], min_length=1)
    """The focal plane."""
    sky: Sky = Sky()
    """What they look at."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({detector.name for detector in self.detectors}) < len(self.detectors):
            raise ValueError("two detectors have the same 'name'; give each its own")
        if self.period_s * self.sample_rate_hz < 2:
            raise ValueError("'period_s' holds fewer than two samples; lengthen it")
        if self.circles and (
            self.scan != "spinner" or self.hwp_hz or self.spinner.wobble_arcmin or self.spinner.spin_drift
        ):
            raise ValueError("'circles' needs a spinner without wobble, drift or half-wave plate; set it to false")
        if self.noise_pieces and not self.chunk_periods:
            raise ValueError("'noise_pieces' needs chunks; set 'chunk_periods'")
        return self
