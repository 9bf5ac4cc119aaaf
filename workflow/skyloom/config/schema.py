"""Every key of config.yaml, with its default and its comment."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from skyloom.calibration.settings import CalibrationSettings
from skyloom.core.frames import Frame
from skyloom.core.sections import InputFile, Section, checked_path, not_negative, positive, section_of
from skyloom.mapmaking.settings import MapSettings
from skyloom.noise.settings import NoiseSettings
from skyloom.simulation.settings import MOST_CIRCLE_BINS, MOST_FWHM_ARCMIN, Simulation
from skyloom.spectra.cosmologies import COSMOLOGIES
from skyloom.spectra.settings import Weights
from skyloom.streams.importers.settings import Input

PAIRS = {"halves": ("half1", "half2"), "periods": ("odd", "even")}
MOST_REALISATIONS, MOST_BATCHES = 10**6, 40_000
Folder = Annotated[str, AfterValidator(checked_path)]
VariantName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.+-]{0,99}$")]  # it names a folder
_OR_NOTHING = BeforeValidator(lambda given: {} if given is None else given)


class Clean(Section):
    enabled: bool | None = None
    """Flag spikes, interference and steps, and drop bad detectors. null: only for input files."""


class Calibrate(section_of(CalibrationSettings)):  # type: ignore[misc]
    enabled: bool | None = None
    """Fit the gains against the dipoles, and take out both. null: only for a simulation with the orbital dipole."""
    mask: InputFile | None = None
    """A HEALPix file; sky where it is 0 stays out of the fit."""
    mask_frame: Frame | None = None
    """Needed if the mask's header does not say."""
    mask_column: str | None = None
    """The mask's column. null: the first."""


class Average(Section):
    enabled: bool | None = None
    """Average each period into one circle. null: only a simulated spinner with no plate or shared noise."""
    bins: int | None = Field(default=None, ge=2, le=MOST_CIRCLE_BINS)
    """Bins of phase. null: the samples in one turn."""
    join: bool = False
    """Treat the circles as one stationary stream, as the paper does. The map is noisier."""


class Noise(section_of(NoiseSettings)):  # type: ignore[misc]
    model: Literal["auto", "fit", "table", "true"] = "auto"
    """What weighs the map. fit: the law. table: as measured. auto: the law where it fits. "true": the stream's own."""
    mask: InputFile | None = None
    """A HEALPix file; sky where it is 0 stays out of the estimate."""
    mask_frame: Frame | None = None
    """Needed if the mask's header does not say."""
    mask_column: str | None = None
    """The mask's column. null: the first."""

    @model_validator(mode="before")
    @classmethod
    def _accept_unquoted_true(cls, given: object) -> object:
        if isinstance(given, dict) and given.get("model") in (True, "True"):
            return given | {"model": "true"}
        return given


class Map(section_of(MapSettings, nside=64)):  # type: ignore[misc]
    frame: Frame | None = None
    """ecliptic, galactic or equatorial. null: the stream's, or that of a simulated sky's pixels."""
    source_mask: InputFile | None = None
    """A HEALPix mask, 0 on bright sources."""
    source_mask_frame: Frame | None = None
    """Needed if the mask's header does not say."""
    partial: bool = False
    """Write only the observed pixels, and a flat image of them."""
    checkpoint_seconds: float = not_negative(600.0)
    """Time between checkpoints."""


class Splits(Section):
    pairs: list[Literal["halves", "periods"]] = []
    """Split maps and their differences to make: halves of the mission, odd and even periods."""
    detectors: list[str] = []
    """Detectors to map alone. The first is differenced with each of the others."""


class SpectrumOptions(Section):
    lmax: int | None = Field(default=None, ge=2)
    """Highest multipole. null: twice nside."""
    bin_width: int | None = positive(None, 10**6)
    """Multipoles in a band. null: chosen from nside and the sky fraction."""
    mask: InputFile | None = None
    """A HEALPix file of weights from 0 to 1."""
    mask_frame: Frame | None = None
    """Needed if the mask's header does not say."""
    mask_column: str | None = None
    """The mask's column. null: the first."""
    apodise_deg: float = not_negative(0.0, 180)
    """Width of the taper at every edge."""
    weights: Weights = "auto"
    """Of the pixels: uniform, inverse-variance, or auto, which suits the map's signal-to-noise."""
    pure_b: bool = False
    """Keep E modes out of B. Edges need apodise_deg."""
    cross: Literal["halves", "periods"] | None = None
    """Take the ensemble's band powers from the cross-spectrum of this split, which needs no noise model."""
    beam_fwhm_arcmin: float | None = not_negative(None, MOST_FWHM_ARCMIN)
    """Gaussian beam to remove. null: a deconvolved map's own, else the simulated one, and none for input files."""
    pixel_window: bool = True
    """Remove the pixel window."""


class Ensemble(Section):
    realisations: int = not_negative(0, MOST_REALISATIONS)
    """How many. Raising it computes only the new ones; the debiased spectrum needs at least 3."""
    batch_size: int = positive(25)
    """Realisations in one job."""
    content: Literal["all", "noise", "signal"] = "all"
    """all: noise-only, signal-only and summed maps. Or only one kind."""
    store_maps: bool = True
    """Store the maps in the batches, so that a change under `spectrum` solves none again."""
    sacc: bool = False
    """Also write band powers, windows and covariance as SACC. Needs the extra `sacc`."""
    keep_maps: bool = False
    """Write each realisation's maps."""
    keep_streams: bool = False
    """Write each realisation's stream."""


class Compute(Section):
    ranks: int = positive(1, 10**6)
    """MPI ranks of each stage that handles streams."""
    threads: int | None = positive(None, 4096)
    """Threads of each rank. null: on one rank all cores, or 4 in a submitted job; else 1."""
    nodes: int | None = positive(None, 10**6)
    """Nodes to spread the ranks over. null: SLURM chooses."""
    launcher: str | None = None
    """The command that starts ranks. null: srun with PMI-2 in a SLURM job, else mpiexec."""
    account: str | None = None
    """SLURM account."""
    partition: str | None = None
    """SLURM partition."""
    modules: list[str] = []
    """Environment modules to load before each stage."""


class Config(Section):
    version: int = Field(default=1, ge=1, le=1)
    """The version of this file's format."""
    preset: str | None = None
    """A named experiment, whose settings stand in for the defaults."""
    output_dir: Folder = "results"
    """Where results go."""
    log_dir: Folder = "logs"
    """Where logs and timings go."""
    input: Input = Input()
    """Your own data. With no files, the simulation below is used."""
    simulation: Simulation = Simulation()
    """The simulated survey. Ensembles for input files use its seed and its sky."""
    clean: Clean = Clean()
    """Cleaning."""
    calibrate: Calibrate = Calibrate()
    """Calibration."""
    average: Average = Average()
    """Circle averaging."""
    noise: Noise = Noise()
    """Noise estimation."""
    map: Map = Map()
    """Map-making."""
    splits: Splits = Splits()
    """Maps of parts of the data. An ensemble makes a null test of each difference."""
    spectrum: SpectrumOptions = SpectrumOptions()
    """Band powers."""
    ensemble: Ensemble = Ensemble()
    """Monte Carlo realisations."""
    compute: Compute = Compute()
    """Parallelism, and your cluster's settings. Changing them reruns nothing."""
    variants: Annotated[dict[VariantName, Annotated[dict[str, Any], _OR_NOTHING]], _OR_NOTHING] = {}
    """Named sets of changes to the above, such as {quiet: {simulation.detectors.D1.net: 50}}, to run and compare."""
    paper: Literal["small", "full"] | None = None
    """Redo the experiments of Natoli et al. (2001) at this scale, instead of all the above."""

    @property
    def cleaned(self) -> bool:
        return bool(self.input.files) if self.clean.enabled is None else self.clean.enabled

    @property
    def calibrated(self) -> bool:
        simulated = not self.input.files and self.simulation.has_dipoles
        return simulated if self.calibrate.enabled is None else self.calibrate.enabled

    @property
    def averaged(self) -> bool:
        if self.average.enabled is not None:
            return self.average.enabled
        survey = self.simulation
        return (
            not (self.input.files or survey.circles or survey.hwp_hz or survey.shared_modes)
            and survey.scan == "spinner"
        )

    @property
    def beam_fwhm_arcmin(self) -> float | None:
        """None where the map records its own beam."""
        if self.spectrum.beam_fwhm_arcmin is not None or self.map.deconvolve_beams:
            return self.spectrum.beam_fwhm_arcmin
        return 0.0 if self.input.files else self.simulation.sky.fwhm_arcmin

    @property
    def simulation_of_input(self) -> Simulation:
        """The simulation for borrowed pointing, whose sky is pixelised in the map's frame as the data are."""
        return self.with_sky_frame(self.map.frame or self.simulation.sky.frame).simulation

    def with_sky_frame(self, frame: str | None) -> Self:
        sky = self.simulation.sky.model_copy(update={"frame": frame})
        return self.model_copy(update={"simulation": self.simulation.model_copy(update={"sky": sky})})

    @property
    def free_map_keys(self) -> set[str]:
        """Those that change no result. The limit on iterations does, if a solve may stop at it."""
        stopping = set() if self.map.allow_unconverged else {"max_iterations", "allow_unconverged"}
        return {"memory_gb", "checkpoint_seconds"} | stopping

    @property
    def split_detectors(self) -> dict[str, str]:
        """Detectors by the name of their split map. Numbers keep a detector's own name out of paths."""
        return {f"detector{number}": name for number, name in enumerate(self.splits.detectors, 1)}

    @property
    def named_files(self) -> dict[str, str]:
        """Users' files that the config names, besides the input, by their dotted key."""
        named = dict(self.input_files())
        if self.simulation.sky.cmb in ("none", *COSMOLOGIES):
            del named["simulation.sky.cmb"]
        return named

    def files_read(self, *sections: str) -> list[str]:
        """Those of them whose keys start so."""
        return [name for key, name in self.named_files.items() if key.startswith(sections or "")]

    @property
    def split_pairs(self) -> list[str]:
        """Those that are asked for, and the one that a cross-spectrum needs."""
        return list(dict.fromkeys([*self.splits.pairs, *filter(None, [self.spectrum.cross])]))

    @property
    def differences(self) -> dict[str, tuple[str, str]]:
        """The name of each difference map, and those of its two split maps."""
        detectors = list(self.split_detectors)
        return {name: PAIRS[name] for name in self.split_pairs} | {
            f"{detectors[0]}-{d}": (detectors[0], d) for d in detectors[1:]
        }

    @model_validator(mode="after")
    def _check(self) -> Self:
        survey, simulated = self.simulation, not self.input.files
        if simulated and self.averaged and (survey.circles or survey.scan != "spinner"):
            raise ValueError("average.enabled needs a spinner's full stream; set it to false")
        if simulated and self.averaged and survey.hwp_hz and self.map.stokes == "IQU":
            raise ValueError("averaging would cancel Q and U under a half-wave plate; set average.enabled to false")
        if simulated and self.calibrated and not survey.has_dipoles:
            raise ValueError(
                "calibrate.enabled needs the dipoles; set simulation.orbital_dipole, and simulate a signal"
            )
        if simulated and self.map.method == "destripe" and not (self.averaged or survey.circles):
            raise ValueError("map.method destripe needs averaged circles; set average.enabled to true")
        if simulated and (unknown := set(self.splits.detectors) - {detector.name for detector in survey.detectors}):
            raise ValueError(f"splits.detectors names {min(unknown)!r}; name one of simulation.detectors")
        if len(set(self.splits.detectors)) < len(self.splits.detectors):
            raise ValueError("splits.detectors names a detector twice; name each once")
        for pattern in self.input.files:
            try:
                checked_path(pattern)
            except ValueError as error:
                raise ValueError(f"input.files: {error}") from None
        if self.ensemble.realisations > MOST_BATCHES * self.ensemble.batch_size:
            raise ValueError(f"the ensemble has over {MOST_BATCHES} batches; raise ensemble.batch_size")
        if (self.spectrum.lmax or 0) >= 3 * self.map.nside:
            raise ValueError(f"spectrum.lmax is beyond map.nside; give at most {3 * self.map.nside - 1}")
        if 0 < self.ensemble.realisations < 3:
            raise ValueError("ensemble.realisations is too small for a covariance; give 0, or at least 3")
        if self.ensemble.realisations and self.ensemble.content != "noise":
            if self.beam_fwhm_arcmin not in (survey.sky.fwhm_arcmin, None) and not simulated:
                raise ValueError(
                    "an ensemble must know your beam; "
                    "set simulation.sky.fwhm_arcmin and spectrum.beam_fwhm_arcmin to it"
                )
            if self.map.stokes == "IQU" and not (survey.sky.polarised or simulated):
                raise ValueError("an IQU ensemble needs a polarised sky; set simulation.sky.polarised to true")
            if survey.sky.nside < self.map.nside:
                raise ValueError(
                    "an ensemble's sky must be as fine as the map; raise simulation.sky.nside to map.nside"
                )
        return self
