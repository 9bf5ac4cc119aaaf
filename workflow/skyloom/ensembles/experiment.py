"""One survey, set up once, through which any number of realisations pass."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, cast, get_args

import numpy as np

from skyloom.circles.averaging import Averager, joined_circles
from skyloom.config.schema import Config
from skyloom.core.arrays import Array
from skyloom.core.parallel import Team
from skyloom.core.units import unit_factor
from skyloom.ensembles.calibrated import Calibrator
from skyloom.ensembles.stored import Maps, with_sum
from skyloom.mapmaking.deconvolution import BeamMapMaker
from skyloom.mapmaking.search import Search, findings_of, given
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.setup import Layout
from skyloom.mapmaking.solver import MapMaker
from skyloom.mapmaking.sources import masked_sources
from skyloom.maps.reader import read_map
from skyloom.maps.resample import resampled
from skyloom.maps.skymap import SkyMap
from skyloom.noise.result import NoiseEstimate
from skyloom.simulation.sky import SkyModel
from skyloom.simulation.survey import empty_survey, observe
from skyloom.spectra.theory import read_theory
from skyloom.streams.beam_angles import detectors_beams
from skyloom.streams.constant import without_constant
from skyloom.streams.findings import Findings
from skyloom.streams.lag import without_lag
from skyloom.streams.model import Stream
from skyloom.streams.reader import read_stream
from skyloom.streams.select import select_detectors
from skyloom.streams.splits import Split, select_split


class Sources(NamedTuple):
    """Streams whose pointing replaces the simulated scan, a noise estimate, and theory spectra."""

    streams: Sequence[Path]
    noise: Path | None
    theory: Path | None


class Experiment:
    """Follows the file-based stages: simulate, calibrate, average, weigh by the data's noise estimate, map."""

    def __init__(self, config: Config, sources: Sources, team: Team) -> None:
        self.config, self._sources, self._team = config, sources, team
        self._settings = MapSettings.taken_from(config.map.model_dump())
        self._estimate = NoiseEstimate.read(sources.noise) if sources.noise else None
        data = self._data() if sources.streams else None
        self.survey = empty_survey(config.simulation) if data is None else self._weighed(data)
        self._averager = (
            Averager(self.survey, team, config.average.bins, config.map.stokes == "IQU") if config.averaged else None
        )
        self._selections: dict[str, Callable[[Stream], Stream]] = {"all": lambda stream: stream}
        self._selections |= {name: self._selection(name) for pair in config.differences.values() for name in pair}
        prepared = self._prepared(self.survey)
        found = self._findings(prepared)
        if data is not None and self._estimate and config.noise.model == "fit":
            # The law may weigh the map as asked, but where it fails it is not the noise that the data have.
            self.survey = self._estimate.apply(data, model="auto")
        self.survey = replace(self.survey, findings=self._sky_as_found(found))
        self._makers = {name: self._maker(self._part(name, prepared), prepared, found) for name in self._selections}
        uncalibrated = config.calibrated or (config.simulation.is_uncalibrated and not config.input.files)
        self._calibrator = Calibrator(config, found, team) if uncalibrated else None

    def _maker(self, part: Stream, whole: Stream, found: Findings) -> MapMaker:
        settings, team = self._settings, self._team
        if settings.deconvolve_beams:
            return BeamMapMaker(part, settings, Layout(part, settings, team), whole)
        return MapMaker.for_stream(part, settings, team, found.pointing, found.sources)

    def _part(self, name: str, stream: Stream) -> Stream:
        return without_lag(self._selections[name](stream))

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
        if settings.deconvolve_beams:  # only a calibration asks, and a sky seen through beams is smooth
            return replace(known, pointing=form or "bilinear")
        if settings.method == "binned":
            return replace(known, pointing="nearest", sources=None)
        mask = read_map(config.map.source_mask, frame=config.map.source_mask_frame) if config.map.source_mask else None
        masked = masked_sources(mask, prepared, settings.nside)
        pixelised = survey.scans_pixels and survey.sky.nside <= settings.nside
        plain = not self._sources.streams and (survey.content == "noise" or (pixelised and form != "bilinear"))
        if plain or (form and sources is not None):
            return replace(known, sources=masked if sources is None else np.union1d(masked, sources))
        if not self._sources.streams:
            sky = self._sky.for_survey(self.survey, survey.realisation)
            noise_key = None if survey.content == "signal" else (survey.seed, survey.realisation)
            prepared = self._prepared(observe(self.survey, sky, noise_key))
        prepared = without_lag(prepared)
        return findings_of(Search(prepared, settings, Layout(prepared, settings, self._team), masked).run())

    def _sky_as_found(self, found: Findings) -> Findings | None:
        """What says whether to draw a smooth sky. Of simulated data the config says so, and nothing need be found."""
        if not (self.config.input.files or (self._sources.streams and not self.config.cleaned)):
            return None
        # The noise estimate may have found a smooth sky, although the map is binned or is told to take it as pixels.
        own = self.survey.findings
        return own if own and own.pointing == "bilinear" else found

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
        survey, key = self.survey, (self.config.simulation.seed, number)
        if self._calibrator is None:
            sky = None if kind == "noise" else self._sky.for_survey(survey, number)
            return observe(survey, sky, None if kind == "signal" else key)
        seen = observe(
            survey, None if self.config.ensemble.content == "noise" else self._sky.for_survey(survey, number), None
        )
        return self._calibrator.stream(kind, seen, observe(survey, None, key))

    def as_recorded(self, number: int, kind: str) -> Stream:
        """The stream that gives this realisation when it is mapped with the data's noise estimate."""
        stream = self.stream(number, kind)
        return self._estimate.as_recorded(stream) if self._estimate and self._sources.streams else stream

    def realise(self, number: int) -> Maps:
        """All ranks solve; the result is filled on rank 0."""
        content = self.config.ensemble.content
        streams = {
            kind: self._prepared(self.stream(number, kind)) for kind in ("noise", "signal") if content in (kind, "all")
        }

        return {
            name: with_sum({kind: maker.solve(self._part(name, s).chunks).sky for kind, s in streams.items()})
            for name, maker in self._makers.items()
        }

    @property
    def theory(self) -> Array:
        """The CMB's TT, or its TT, EE, BB and TE, in the square of the maps' unit."""
        rows = 4 if self._sky.settings.polarised else 1
        return self._sky.theory[:rows] * unit_factor("uK", self.survey.unit, self.survey) ** 2

    def fixed_sky(self, like: SkyMap) -> Array:
        """All but the CMB, as a perfect map-maker would give it on the pixels of ``like``."""
        values, fixed = self._fixed_sky[:, like.pixels], np.zeros_like(like.columns["values"])
        fixed[: len(values)] = values[: len(fixed)]
        return fixed * unit_factor("uK", self.survey.unit, self.survey)

    @cached_property
    def _fixed_sky(self) -> Array:
        settings, frame = self._settings, self.config.map.frame or self.survey.frame
        if all(chunk.beam for chunk in self.survey.chunks):
            beams, averaged = detectors_beams(self.survey), not settings.deconvolve_beams
            return self._sky.under_beams(beams, None, settings.nside, frame, averaged=averaged).values
        return resampled(self._sky.realise(None), settings.nside, frame)
