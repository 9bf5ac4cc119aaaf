"""One survey, set up once, through which any number of realisations pass."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, cast, get_args

import numpy as np

from skyloom.circles.averaging import Averager, joined_circles
from skyloom.config.schema import Config
from skyloom.core.arrays import Array
from skyloom.core.parallel import Team
from skyloom.core.units import unit_factor
from skyloom.mapmaking.search import Search, findings_of, given
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.setup import Layout
from skyloom.mapmaking.solver import MapMaker
from skyloom.mapmaking.sources import masked_sources
from skyloom.maps.reader import read_map
from skyloom.maps.resample import resampled
from skyloom.maps.skymap import SkyMap, half_difference
from skyloom.noise.result import NoiseEstimate
from skyloom.simulation.sky import SkyModel
from skyloom.simulation.survey import empty_survey, observe
from skyloom.spectra.estimator import Estimator, sky_weights
from skyloom.spectra.theory import read_theory, up_to
from skyloom.streams.constant import without_constant
from skyloom.streams.findings import Findings
from skyloom.streams.model import Stream
from skyloom.streams.reader import read_stream
from skyloom.streams.select import Split, select_detectors, select_split


class Sources(NamedTuple):
    """Streams whose pointing replaces the simulated scan, a noise estimate, and theory spectra."""

    streams: Sequence[Path]
    noise: Path | None
    theory: Path | None


@dataclass(frozen=True)
class Realisation:
    """Maps by kind (noise, signal, sum), and band powers by kind or by ``null_<difference>``."""

    maps: dict[str, SkyMap]
    spectra: dict[str, Array]


def estimator_for(config: Config, sky: SkyMap, threads: int | None) -> Estimator:
    options = config.spectrum
    mask = read_map(options.mask, frame=options.mask_frame) if options.mask else None
    return Estimator(
        sky_weights([sky], mask, options.apodise_deg),
        config.map.stokes == "IQU",
        lmax=options.lmax,
        bin_width=options.bin_width,
        beams_arcmin=(config.beam_fwhm_arcmin, config.beam_fwhm_arcmin),
        remove_pixel_window=options.pixel_window,
        threads=threads,
    )


class Experiment:
    """Follows the file-based stages: simulate, average, weigh by the data's noise estimate, map."""

    def __init__(self, config: Config, sources: Sources, team: Team) -> None:
        self.config, self._sources, self._team = config, sources, team
        self._settings = MapSettings.taken_from(config.map.model_dump())
        self._estimate = NoiseEstimate.read(sources.noise) if sources.noise else None
        self.survey = self._weighed(self._data()) if sources.streams else empty_survey(config.simulation)
        self._averager = (
            Averager(self.survey, team, config.average.bins, config.map.stokes == "IQU") if config.averaged else None
        )
        self._estimators: dict[str, Estimator] = {}
        self._selections: dict[str, Callable[[Stream], Stream]] = {"all": lambda stream: stream}
        self._selections |= {name: self._selection(name) for pair in config.differences.values() for name in pair}
        prepared = self._prepared(self.survey)
        self.findings = found = self._findings(prepared)
        if config.input.files or (sources.streams and not config.cleaned):
            self.survey = replace(self.survey, findings=found)  # so that the sky is drawn as it was found
        else:
            self.survey = replace(self.survey, findings=None)
        self._makers = {
            name: MapMaker.for_stream(pick(prepared), self._settings, team, found.pointing, found.sources)
            for name, pick in self._selections.items()
        }

    def _data(self) -> Stream:
        whole_detectors = self._settings.method == "binned"
        return without_constant(read_stream(self._sources.streams), self._team, whole_detectors=whole_detectors)

    def _weighed(self, stream: Stream) -> Stream:
        choice = self.config.noise.model
        return self._estimate.apply(stream, model="auto" if choice == "true" else choice) if self._estimate else stream

    def _findings(self, prepared: Stream) -> Findings:
        """The data's pointing and sources. Every realisation is mapped with them, which keeps the map-maker linear."""
        config, settings, survey = self.config, self._settings, self.config.simulation
        form, sources = given(prepared, settings)
        known = Findings(nside=settings.nside, frame=prepared.frame, pointing=form or "nearest", sources=sources)
        if settings.method == "binned":
            return replace(known, pointing="nearest", sources=None)
        mask = read_map(config.map.source_mask, frame=config.map.source_mask_frame) if config.map.source_mask else None
        masked = masked_sources(mask, prepared, settings.nside)
        pixelised = survey.sky.sampling == "pixel" and survey.sky.nside <= settings.nside
        plain = not self._sources.streams and (survey.content == "noise" or (pixelised and form != "bilinear"))
        if plain or (form and sources is not None):
            return replace(known, sources=masked if sources is None else np.union1d(masked, sources))
        if not self._sources.streams:
            sky = self._sky.for_survey(self.survey, survey.realisation)
            noise_key = None if survey.content == "signal" else (survey.seed, survey.realisation)
            prepared = self._prepared(observe(self.survey, sky, noise_key))
        return findings_of(Search(prepared, settings, Layout(prepared, settings, self._team), masked).run())

    def _selection(self, name: str) -> Callable[[Stream], Stream]:
        if name in get_args(Split):
            return lambda stream: select_split(stream, cast(Split, name))
        return lambda stream: select_detectors(stream, [self.config.split_detectors[name]])

    @cached_property
    def _sky(self) -> SkyModel:
        settings = self.config.simulation_of_input if self._sources.streams else self.config.simulation
        frame, theory = self.survey.frame, self._sources.theory
        return SkyModel(settings.sky, settings.seed, frame, read_theory(theory) if theory else None, self._team.threads)

    def _prepared(self, stream: Stream) -> Stream:
        if self._averager:
            stream = self._averager.of(stream)
            stream = joined_circles(stream) if self.config.average.join else stream
        if not self._sources.streams:  # those have their models already
            stream = self._weighed(stream)
        return stream.in_frame(self.config.map.frame or stream.frame)

    def stream(self, number: int, kind: str) -> Stream:
        sky = None if kind == "noise" else self._sky.for_survey(self.survey, number)
        return observe(self.survey, sky, None if kind == "signal" else (self.config.simulation.seed, number))

    def realise(self, number: int) -> Realisation:
        """All ranks solve; the result is filled on rank 0."""
        content = self.config.ensemble.content
        streams = {
            kind: self._prepared(self.stream(number, kind)) for kind in ("noise", "signal") if content in (kind, "all")
        }

        def solve(name: str) -> dict[str, SkyMap]:
            maps = {
                kind: self._makers[name].solve(self._selections[name](stream).chunks).sky
                for kind, stream in streams.items()
            }
            if len(maps) == 2:  # the map-maker is linear
                total = maps["noise"].columns["values"] + maps["signal"].columns["values"]
                maps["sum"] = replace(maps["noise"], columns=maps["noise"].columns | {"values": total})
            return maps

        solved = {name: solve(name) for name in self._makers}
        spectra = {}
        with self._team.together():
            if self._team.rank == 0:
                spectra = {kind: self._spectrum("all", sky) for kind, sky in solved["all"].items()}
                fullest = list(spectra)[-1]
                for name, (a, b) in self.config.differences.items():
                    spectra[f"null_{name}"] = self._spectrum(
                        name, half_difference(solved[a][fullest], solved[b][fullest])
                    )
        return Realisation(solved["all"], spectra)

    def _spectrum(self, name: str, sky: SkyMap) -> Array:
        return self._estimator(name, sky)(sky.values)

    def _estimator(self, name: str, sky: SkyMap) -> Estimator:
        if name not in self._estimators:
            self._estimators[name] = estimator_for(self.config, sky, self._team.threads)
        return self._estimators[name]

    def expected(self, sky: SkyMap) -> Array:
        """The band powers that a perfect map-maker would give on average, on the pixels of ``sky``."""
        estimator, model = self._estimator("all", sky), self._sky
        theory = np.zeros((6, estimator.reach + 1))
        theory[: 4 if model.settings.polarised else 1] = up_to(model.theory, estimator.reach)[
            : 4 if model.settings.polarised else 1
        ]
        fixed = np.zeros((3, 12 * sky.nside**2))
        values = resampled(model.realise(None), sky.nside, sky.frame)
        fixed[: len(values)] = values
        expected = np.tensordot(estimator.windows, theory[: len(estimator.names)], 2) + estimator(fixed)
        return expected * unit_factor("uK", self.survey.unit, self.survey) ** 2
