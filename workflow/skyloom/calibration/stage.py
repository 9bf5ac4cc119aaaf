"""The calibration stage: fit the gains with the sky, and take them and the dipoles out of the stream."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from skyloom.calibration.errors import RoughCovariance
from skyloom.calibration.fit import GainFit
from skyloom.calibration.offsets import with_offsets_tied
from skyloom.calibration.periods import find_periods
from skyloom.calibration.report import CalibrationResult, summarise
from skyloom.calibration.response import first_guess
from skyloom.calibration.settings import CalibrationSettings
from skyloom.core.arrays import robust_rms
from skyloom.core.errors import Refusal
from skyloom.core.frames import rotation_matrix
from skyloom.core.parallel import Team
from skyloom.core.units import unit_factor
from skyloom.instrument.noise import NoiseModel
from skyloom.mapmaking.search import Fit, Search, given
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.setup import Layout, build_weights
from skyloom.mapmaking.solver import MapMaker, Solution
from skyloom.mapmaking.sources import masked_sources
from skyloom.maps.skymap import SkyMap
from skyloom.noise.estimation import estimate_noise
from skyloom.noise.residuals import TooLittleNoise
from skyloom.streams.constant import without_constant
from skyloom.streams.held import with_short_chunks_held
from skyloom.streams.model import Chunk, Stream
from skyloom.streams.motion import Observer, with_velocity
from skyloom.streams.select import flag_also, kept_sky, mask_sky

_POOREST_SCALE = 0.05
_ROUGH_TOLERANCE = 1e-4  # of the maps that choose the pointing and measure the noise
_SOLAR_DOUBT_UK = 2.0  # published solar dipoles differ by this much


def calibrate(
    stream: Stream,
    settings: MapSettings,
    *,
    period_s: float | None = None,
    observer: Observer = "earth",
    measure_noise: bool = False,
    frame: str | None = None,
    mask: SkyMap | None = None,
    source_mask: SkyMap | None = None,
    comm: Any = None,
    threads: int | None = None,
) -> CalibrationResult:
    """Fit a gain for each detector and period against the dipoles. Every rank of ``comm`` must call this.

    ``settings`` and ``source_mask`` describe the map that is fitted with them, in ``frame`` or else the stream's.
    Samples where ``mask`` is below one half are calibrated, but stay out of the fit.
    """
    options = CalibrationSettings(period_s=period_s, observer=observer, measure_noise=measure_noise)
    return Calibration(stream, settings, options, Team(comm, threads), frame, mask, source_mask).result()


class Calibration:
    """The fit is made at once. ``unflagged`` is its outcome; ``result`` adds the errors, and flags what has no gain."""

    def __init__(
        self,
        stream: Stream,
        settings: MapSettings,
        options: CalibrationSettings,
        team: Team,
        frame: str | None = None,
        mask: SkyMap | None = None,
        source_mask: SkyMap | None = None,
    ) -> None:
        self._given = with_velocity(without_constant(stream, team), options.observer)
        self._settings, self._team = replace(settings, method="gls", deconvolve_beams=False), team
        turned = with_short_chunks_held(self._given).in_frame(frame or stream.frame)
        periods, keep = find_periods(turned, options.period_s, team), kept_sky(mask, turned.frame)
        self._fit = GainFit(
            first_guess(mask_sky(turned, keep), periods, team),
            lambda response, amplitudes: mask_sky(response.undone(turned, amplitudes), keep),
        )
        self._masked = masked_sources(source_mask, turned, settings.nside)
        self._measured = options.measure_noise or any(chunk.noise is None for chunk in turned.chunks)
        self._first_fit()
        if self._measured:
            self._refit_with_measured_noise(source_mask)
        else:
            self._refit_with_chosen_pointing()
        self._tie_offsets()
        self.unflagged = self._undone()

    def _first_fit(self) -> None:
        """With nearest-pixel pointing unless another is known, and with white weights if the noise is not."""
        fit, settings = self._fit, self._settings
        modelled = _with_white_noise(fit.stream, self._team) if self._measured else fit.stream
        self._layout = layout = Layout(modelled, settings, self._team)
        form, sources = given(modelled, settings)
        pointing = layout.pointing(
            form or "nearest", self._masked if sources is None else np.union1d(self._masked, sources)
        )
        fit.start(MapMaker(modelled, settings, pointing, build_weights(modelled, settings, layout)))
        if (error := RoughCovariance(fit.equations).scale_error()) > _POOREST_SCALE:
            raise Refusal(
                f"{self._given}: the orbit fixes the gains' scale only to {error:.0%}, and {_POOREST_SCALE:.0%} is "
                "needed; give data that see the same sky months apart, and check 'velocity_kms'"
            )
        fit.run()

    @property
    def _rough(self) -> MapSettings:
        return replace(
            self._settings, tolerance=max(self._settings.tolerance, _ROUGH_TOLERANCE), allow_unconverged=True
        )

    def _refit_with_chosen_pointing(self) -> None:
        """The map-maker's own search, on the calibrated data, says whether they need another pointing."""
        fit, used = self._fit, self._fit.equations.maker.pointing
        if all(known is not None for known in given(fit.stream, self._settings)):
            return
        so_far = Solution(fit.x, residuals=[], converged=True, explained=0.0, resumed_from_iteration=0, seconds=0.0)
        earlier = Fit(fit.equations.maker, so_far, self._layout)
        found = Search(fit.stream, self._rough, self._layout, self._masked, earlier=earlier).run()
        if found.form != used.form.name or not np.array_equal(found.maker.pointing.sources, used.sources):
            self._refit(found)

    def _refit_with_measured_noise(self, source_mask: SkyMap | None) -> None:
        self._tie_offsets()
        stream, team = self._fit.stream, self._team
        with suppress(TooLittleNoise):
            estimate = estimate_noise(
                stream, self._rough, source_mask=source_mask, comm=team.comm, threads=team.threads
            )
            modelled = estimate.apply(stream)
            self._layout = Layout(modelled, self._settings, team)
            self._refit(Search(modelled, self._rough, self._layout, self._masked).run())

    def _refit(self, found: Fit) -> None:
        """Go on with the pointing, the weights and the map of ``found``."""
        maker = found.maker
        self._fit.start(
            MapMaker(maker.stream, self._settings, maker.pointing, maker.equations.weights), found.solution.x
        )
        self._fit.run()

    def _tie_offsets(self) -> None:
        fit = self._fit
        self._chi_square = fit.chi_square(self._layout.judged)
        fit.response = with_offsets_tied(fit.response, self._chi_square)

    def _undone(self) -> Stream:
        """The published solar dipole is corrected only as far as the fit is surer than it, and agrees with it."""
        fit, fitted = self._fit, self._fit.equations.maker.stream
        unit_per_uk = unit_factor("uK", fitted.unit, fitted)
        change, doubt = fit.equations.model.dipole, _SOLAR_DOUBT_UK * unit_per_uk
        sureness = doubt**2 * fit.equations.dipole_weight
        share = sureness / (sureness + self._chi_square) if 0 < np.linalg.norm(change) < 3 * doubt else 0.0
        change = share * change / unit_per_uk
        if fitted.frame != self._given.frame:
            change = rotation_matrix(fitted.frame, self._given.frame) @ change
        return fit.response.undone(self._given, solar_change_uk=change)

    def _without_unfitted(self, stream: Stream) -> Stream:
        periods = self._fit.response.periods
        unfitted = (self._fit.equations.gain_weights == 0)[periods.gain_of_run]

        def flagged(index: int, chunk: Chunk) -> Chunk:
            if not unfitted[periods.first_run[index] : periods.first_run[index + 1]].any():
                return chunk
            return flag_also(chunk, lambda start, stop: unfitted[periods.runs(index, start, stop)])

        return replace(stream, chunks=[flagged(*entry) for entry in enumerate(stream.chunks)])

    def result(self) -> CalibrationResult:
        return summarise(self._fit, self._given, self._without_unfitted(self.unflagged), self._chi_square)


def _with_white_noise(stream: Stream, team: Team) -> Stream:
    """Levels to start from, by the differences of neighbouring samples."""

    def level(chunk: Chunk) -> float:
        for start, stop in chunk.slabs():
            bad = chunk.bad(start, stop)
            steps = np.diff(chunk.values("signal", start, stop, bad)[slice(None) if bad is None else ~bad])
            if rms := robust_rms(steps) or np.sqrt(steps @ steps / max(len(steps), 1)):
                turns = np.mean(chunk.circles.turns) if chunk.circles else chunk.joined_turns
                return rms * np.sqrt(turns / (2 * chunk.sample_rate_hz))
        return 1.0

    with team.together():
        mine = team.map(level, team.share(stream.chunks, [1] * len(stream.chunks)))
    nets = (net for share in team.gather(mine) for net in share)
    return stream.with_chunks(lambda chunk: replace(chunk, noise=NoiseModel(net=float(next(nets)))))
