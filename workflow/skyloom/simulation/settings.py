"""What a user can choose about a simulation. Temperatures are in uK."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from skyloom.core.frames import Frame
from skyloom.core.sections import InputFile, Section, not_negative, positive
from skyloom.instrument.beams import Beam
from skyloom.instrument.detector import Detector
from skyloom.instrument.scans import Balloon, Ground, Precessing, Spinner
from skyloom.maps.pixels import check_nside
from skyloom.simulation.arrays import FocalPlane, SharedMode
from skyloom.spectra.cosmologies import COSMOLOGIES, Cosmology

Nside = Annotated[int, AfterValidator(check_nside)]
Content = Literal["sum", "signal", "noise"]

MOST_SAMPLES, MOST_DETECTOR_SAMPLES, MOST_CHUNKS = 10**13, 10**12, 10**6
MOST_PERIODS, MOST_POINTS, MOST_CIRCLE_BINS = 10**7, 10**7, 10**7
MOST_FWHM_ARCMIN, _MOST_UK = 21600, 1e15


class UserMap(Section):
    path: InputFile
    """A HEALPix FITS file, added as it is: no beam is applied but the detectors' own."""
    frame: Frame | None = None
    """Needed if its header does not say."""
    unit: str | None = None
    """K, mK or uK; needed if its header does not say."""
    column: str | None = None
    """The column to read: its name, its number from 0, or three names as "I,Q,U"."""


class Sky(Section):
    nside: Nside = 64
    """Resolution of the simulated sky. Above map.nside, it brings sub-pixel error."""
    frame: Frame | None = None
    """Frame of its pixels. null: that of the first of `maps`, or else map.frame, or else the scan's."""
    sampling: Literal["pixel", "exact"] = "pixel"
    """pixel: constant within its pixels. exact: the smooth sky at each sample's true direction."""
    polarised: bool = False
    """Simulate Q and U too."""
    fwhm_arcmin: float = not_negative(60.0, MOST_FWHM_ARCMIN)
    """Width of the Gaussian beam."""
    cmb: InputFile = "planck2018"
    """planck2018, scdm (the paper's), none, or the path of a C_l or D_l table."""
    cosmology: Cosmology = Cosmology()
    """Changes to the cosmology that `cmb` names, as CAMB's parameters. null keeps its own."""
    table_kind: Literal["cl", "dl"] | None = None
    """What that table holds, if it does not say."""
    table_unit: str | None = None
    """K, mK or uK, whose square is that table's unit, if it does not say."""
    dipole: bool = False
    """Add the solar dipole."""
    synchrotron_uk: float = not_negative(0.0, _MOST_UK)
    """Peak of a thick Galactic disc, 10% polarised."""
    free_free_uk: float = not_negative(0.0, _MOST_UK)
    """Peak of a thin Galactic disc."""
    clusters: int = not_negative(0, MOST_POINTS)
    """Number of SZ clusters."""
    cluster_uk: float = Field(default=-500.0, ge=-_MOST_UK, le=_MOST_UK)
    """Central decrement of the faintest, before the beam."""
    sources: int = not_negative(0, MOST_POINTS)
    """Number of point sources."""
    source_uk: float = Field(default=200.0, ge=-_MOST_UK, le=_MOST_UK)
    """Peak of the faintest, after the beam."""
    maps: list[UserMap] = []
    """Your own maps."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.cosmology.changes and self.cmb not in COSMOLOGIES:
            raise ValueError(
                f"'cosmology.{min(self.cosmology.changes)}' changes only a named cosmology; "
                f"remove it, or set 'cmb' to {' or '.join(COSMOLOGIES)}"
            )
        return self


class NoisePiece(Section):
    net_factor: float = positive(1.0, 1e15)
    """Multiplies each detector's net."""
    knee_factor: float = not_negative(1.0, 1e15)
    """Multiplies each detector's knee."""


class Gains(Section):
    spread: float = not_negative(0.0, 0.2)
    """Rms difference of a detector's mean gain from 1."""
    drift: float = not_negative(0.0, 0.2)
    """Rms of each detector's slow drift."""
    drift_periods: float = positive(50.0, 1e12)
    """Pointing periods over which that drift stays correlated."""
    jitter: float = not_negative(0.0, 0.2)
    """Rms of the part that is new in each period."""

    @property
    def vary(self) -> bool:
        return bool(self.spread or self.drift or self.jitter)


class Simulation(Section):
    seed: int = not_negative(1)
    """With the realisation and a detector's name, this fixes every random number."""
    realisation: int = not_negative(0)
    """Number of the CMB and noise realisation. Ensembles count from 1."""
    content: Content = "sum"
    """signal, noise, or their sum."""
    scan: Literal["spinner", "precessing", "balloon", "ground"] = "spinner"
    """Which of the scans below is flown."""
    sample_rate_hz: float = positive(8.0, 10**8)
    """Samples a second."""
    periods: int = positive(720, MOST_PERIODS)
    """Number of pointing periods."""
    period_s: float = positive(3600.0, 10**10)
    """Duration of each."""
    chunk_periods: int | None = positive(None)
    """Periods in each chunk. null: one chunk a detector."""
    noise_pieces: list[NoisePiece] = []
    """Piecewise stationary noise: the chunks take these in turn."""
    hwp_hz: float = Field(default=0.0, ge=-(10**8), le=10**8)
    """Rotation rate of an ideal half-wave plate; 0 for none."""
    circles: bool = False
    """Draw the averaged circles of a strictly periodic spinner directly, without the full stream."""
    single_precision: bool = False
    """Store the signal in 4 bytes a sample."""
    orbital_dipole: bool = False
    """Add the orbital and solar dipoles at each sample's direction, and store the velocity, for `calibrate`."""
    gains: Gains = Gains()
    """Factors on the sky and the dipoles, one for each detector and period."""
    spinner: Spinner = Spinner()
    """A Planck-like scan, in ecliptic coordinates."""
    precessing: Precessing = Precessing()
    """A LiteBIRD-like scan, whose axis precesses all the time, in ecliptic coordinates."""
    balloon: Balloon = Balloon()
    """A BOOMERanG-like scan, in equatorial coordinates."""
    ground: Ground = Ground()
    """A telescope on the ground, in equatorial coordinates."""
    detectors: list[Detector] = Field(default=[Detector()], min_length=1)
    """The focal plane, or one horn of it."""
    focal_plane: FocalPlane = FocalPlane()
    """Many horns in a few lines."""
    shared_modes: list[SharedMode] = Field(default=[], max_length=200)
    """Noise that all detectors see at once, such as the atmosphere."""
    sky: Sky = Sky()
    """What they look at."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.focal_plane.horns > 1:  # from here on, `detectors` lists them all
            if self.focal_plane.horns * len(self.detectors) > MOST_CHUNKS:
                raise ValueError(f"there are over {MOST_CHUNKS} detectors; lower 'focal_plane.horns'")
            vars(self).update(detectors=self.focal_plane.filled(self.detectors, self.seed), focal_plane=FocalPlane())
        if self.shared_modes and self.circles:
            raise ValueError("'shared_modes' are not built for 'circles'; set that to false")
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
        if self.orbital_dipole and self.sky.dipole:
            raise ValueError("'orbital_dipole' brings the solar dipole with it; set 'sky.dipole' to false")
        self._check_size()
        _ = self.beams
        return self

    @property
    def has_dipoles(self) -> bool:
        return self.orbital_dipole and self.content != "noise"

    @property
    def is_uncalibrated(self) -> bool:
        return self.has_dipoles or (self.gains.vary and self.content != "noise")

    @property
    def beams(self) -> dict[str, Beam]:
        """Each detector's, if any has one of its own."""
        own = any(detector.has_beam for detector in self.detectors)
        return {detector.name: detector.beam(self.sky.fwhm_arcmin) for detector in self.detectors} if own else {}

    @property
    def scans_pixels(self) -> bool:
        """Whether the sky is read as constant in pixels. Beams see it smooth."""
        return self.sky.sampling == "pixel" and not self.beams

    def _check_size(self) -> None:
        period_samples = self.sample_rate_hz * (60 / self.spinner.spin_rpm if self.circles else self.period_s)
        if self.circles and not 1.5 <= period_samples <= MOST_CIRCLE_BINS:
            raise ValueError(
                f"a circle has {period_samples:.3g} samples; "
                f"change 'sample_rate_hz' or 'spin_rpm' to give it 2 to {MOST_CIRCLE_BINS:.0e}"
            )
        samples, detectors = self.periods * period_samples, len(self.detectors)
        if samples > MOST_DETECTOR_SAMPLES or samples * detectors > MOST_SAMPLES:
            raise ValueError(
                f"each detector has {samples:.3g} samples, and the limit is {MOST_DETECTOR_SAMPLES:.0e}, or "
                f"{MOST_SAMPLES:.0e} in all; lower 'periods', 'period_s' or 'sample_rate_hz'"
            )
        chunks = detectors * -(-self.periods // (self.chunk_periods or self.periods))
        if chunks > MOST_CHUNKS:
            raise ValueError(f"there are {chunks} chunks, and the limit is {MOST_CHUNKS}; raise 'chunk_periods'")
