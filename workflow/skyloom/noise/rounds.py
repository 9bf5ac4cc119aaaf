"""Fit the sky and the noise in turn, each with the other's latest model."""

from dataclasses import replace

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.parallel import Team
from skyloom.mapmaking.deconvolution import BeamMapMaker
from skyloom.mapmaking.rough import NEGLIGIBLE_LOSS
from skyloom.mapmaking.search import Fit, Search
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.setup import Layout
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.signal.gaps import bridged_signal
from skyloom.mapmaking.solver import MapMaker
from skyloom.mapmaking.sources import bright_pixels, usual_contrast
from skyloom.noise.modes.finder import Found, ModeFinder
from skyloom.noise.modes.own import OwnNoise
from skyloom.noise.modes.windows import Series
from skyloom.noise.periodogram import Periodogram
from skyloom.noise.pilot import Pilot, white_levels
from skyloom.noise.probe import probe
from skyloom.noise.residuals import Residuals
from skyloom.noise.result import NoiseEstimate
from skyloom.streams.findings import Findings
from skyloom.streams.lag import without_lag
from skyloom.streams.model import Stream

_PROBE_TOLERANCE, _DRAW_TOLERANCE = 1e-4, 1e-2
_ALSO_IN_MAP = 0.2  # a map takes in far less of a line that is not in step with the scan
_DECISIVE_GAIN = 30.0
_MOST_LEEWAY, _HARMLESS_ERROR = 0.25, 0.01
_MOST_OVER_SKYLESS = 4.0  # white weights absorb some noise too
# Weights rise no further above so many cycles in the crossing of a pixel. Above the first number a map holds no sky.
# Above the second, an interpolated map has little but its kinks, and GLS would flatten the sky to be rid of them.
_USEFUL_CYCLES, _SMOOTH_CYCLES = 1.5, 0.5
# Where a quarter of the map changes by so many times the noise from pixel to pixel, unequal weights move a pixel's mean
# by more than they lower its noise. What seems a chunk's own noise is then mostly the interpolation's error.
_STEEP, _STEEPER_PART = 20.0, 0.75


class Rounds:
    """``sums`` are the latest periodograms, and ``fit`` the latest GLS solve. ``masked`` are known sources' pixels.

    ``shares`` are the detectors' parts in ``shared_modes`` modes, or in as many as the data show if that is None.
    """

    def __init__(
        self, stream: Stream, settings: MapSettings, team: Team, masked: Array, shared_modes: int | None = 0
    ) -> None:
        self.stream = replace(without_lag(stream), findings=None)
        self._settings = replace(settings, method="gls", deconvolve_beams=False)
        self._sources, self._team = masked, team
        self._lay_out(Found())
        self._finder = ModeFinder(self.stream, self.layout, shared_modes)
        self._detectors = np.unique([chunk.detector for chunk in stream.chunks], return_inverse=True)[1]
        self._skyless: Periodogram | None = None  # of the residual under white weights, which lose no sky
        self._form = "nearest"  # of the latest map
        self._even_rms = 0.0
        self.gain: float | None = None
        self.sums: Periodogram

    def _lay_out(self, found: Found) -> None:
        """Detectors that share noise are cut into blocks. Their spectra are coarse ones until the next measurement."""
        unmodelled = self.stream.with_chunks(lambda chunk: replace(chunk, noise=None))
        self.layout = Layout(
            unmodelled,
            self._settings,
            self._team,
            long_tiles=True,
            in_blocks=lambda chunk: chunk.detector in found.shares and chunk.circles is None,
        )
        self._residuals = Residuals(self.stream, self.layout, self.layout.tiles)
        self._rough = Residuals(self.stream, self.layout, self.layout.thinned)
        self.is_settled = False  # whether the latest map was weighed by the noise that it then left
        self.fit: Fit | None = None
        self._pilot: Fit | None = None  # under white weights; the first round takes over its pointing
        self.shares, self._coarse, self._in_blocks = found.shares, found.own, bool(found.shares)

    @property
    def is_coarse(self) -> bool:
        """Whether shared noise has only just been found, so that another round must follow."""
        return bool(self._coarse)

    def start_from_binned_map(self) -> None:
        """The paper's n~ = d - P (P^T P)^-1 P^T d."""
        pilot = Pilot(self.stream, self._settings, self.layout, np.ones(len(self.stream.chunks)))
        maker, self._crossing_samples = pilot.nearest, pilot.crossing_samples
        self.sums = self._residuals.of_data(maker, maker.binned(self.stream.chunks))

    def start(self) -> None:
        """From the raw spectrum, or that of the residual under white weights, whichever is lower at each frequency.

        The first holds the sky, and weights from it would erase a bright one. The second holds the map's stripes.
        Both leave out what stands out in that map.
        """
        raw = self._rough.of_data()
        # The search for modes reads the residual of more tiles than the thinned ones.
        pilot = Pilot(self.stream, self._settings, self.layout, white_levels(raw), may_thin=not self._finder)
        fit, self._crossing_samples = pilot.fit(), pilot.crossing_samples
        self._form = fit.form
        self._pilot = fit if fit.layout is self.layout else None
        maker, x, residuals = fit.maker, fit.solution.x, Residuals(self.stream, fit.layout, fit.layout.thinned)
        bright = np.union1d(self._sources, bright_pixels(maker.equations, x))
        left = residuals.of_data(maker, x, bright)
        left = replace(left, power=left.power / pilot.noise_kept())
        raw = residuals.of_data(maker, None, bright) if bright.size else raw
        scale = (raw.power + left.power) / np.maximum(raw.modes, 1)
        # A short chunk has too few modes to tell at low frequencies, so its detector's other chunks count too.
        lower = (raw.ratio(left.power, raw.power, scale) < 1) | (left.over(raw, self._detectors) < 0.5)
        first = replace(raw, power=np.where(lower, left.power, raw.power))
        # Under a regular scan, both sky and stripes make lines. Weights with notches there would erase the sky.
        in_map = residuals.of_sky(maker, x).power > _ALSO_IN_MAP * first.power
        self.sums, self._skyless = first.without_lines(in_map), left
        if self._finder and (found := self._finder.at_start(self._data, self._left_by(maker, x), self.layout)).shares:
            self._lay_out(found)

    def estimate(self, per_chunk: bool = False) -> NoiseEstimate:
        cycles = _SMOOTH_CYCLES if self._form == "bilinear" else _USEFUL_CYCLES
        own = self._residuals.estimate(
            self.sums, cycles / self._crossing_samples, per_chunk, self._coarse, self._even_rms
        )
        return own.with_shares(self.shares, self.stream)

    def fit_sky(self, *, last: bool = False) -> Fit:
        """With the latest noise. Unless the case for bilinear pointing was decisive, the last round hears it again."""
        modelled = self.estimate().apply(self.stream)
        if self.fit and self.fit.form == "bilinear" and not (last and (self.gain or np.inf) < _DECISIVE_GAIN):
            settled = Findings(nside=self._settings.nside, frame=modelled.frame, pointing="bilinear")
            modelled = replace(modelled, findings=settled)
        # A map on the way need not have converged: the first weights can be poor, and the next round starts from it.
        settings = replace(self._settings, allow_unconverged=self._settings.allow_unconverged or not last)
        search = Search(modelled, settings, self.layout, self._sources, earlier=self.fit or self._pilot, rough=True)
        self.fit = self._pilot = None  # frees their memory
        self.fit = search.run()
        self.gain = self.gain if search.gain is None else search.gain
        self._sources = self.fit.maker.pointing.sources
        return self.fit

    def fit_beams(self) -> Fit:
        """With the latest noise. What the beams' shapes leave in a map of pixels would otherwise pass for noise."""
        modelled = self.estimate().apply(self.stream)
        self.fit = self._pilot = None  # frees their memory
        maker = BeamMapMaker(modelled, self._settings, self.layout)
        maker.require_convergence(solution := maker.solution(modelled.chunks))
        self.fit = Fit(maker, solution, self.layout)
        return self.fit

    def measure_noise(self, fit: Fit, *, restore: bool = True) -> None:
        """``restore`` puts back the noise that the map and the gaps absorb."""
        before, self._form = self.shares, fit.form
        self._even_rms = 0.0
        if fit.form == "bilinear":
            self._even_rms = usual_contrast(fit.maker.equations, fit.solution.x, _STEEPER_PART) / _STEEP
        (self._measure_shared_noise if self._in_blocks else self._measure_own_noise)(fit, restore)
        decided = fit.form != "bilinear" or (self.gain or np.inf) >= _DECISIVE_GAIN
        same_modes = [len(own) for own in before.values()] == [len(own) for own in self.shares.values()]
        # An error of the model goes into the estimate with the share that is absorbed, and most through the gaps.
        leeway = min(_MOST_LEEWAY, _HARMLESS_ERROR / fit.maker.equations.absorbed_share(gap_factor=4))
        follows = self.sums.follows(_expected(fit.maker.stream, self.sums), leeway)
        self.is_settled = restore and fit.solution.converged and decided and same_modes and follows

    def _measure_own_noise(self, fit: Fit, restore: bool) -> None:
        maker = fit.maker
        self.sums = sums = self._residuals.of_solution(maker, fit.solution.x, self.stream.chunks)
        if restore and maker.equations.absorbed_share() > NEGLIGIBLE_LOSS:
            # Known noise shows how much they absorb, at each frequency.
            known, tolerance = probe(maker.stream), max(self._settings.tolerance, _PROBE_TOLERANCE)
            x = maker.solution(known, tolerance=tolerance, verify=False).x
            whole, left = self._rough.of_signal(known), self._rough.of_solution(maker, x, known)
            expected = _expected(maker.stream, sums)
            self.sums = sums.restored(whole.ratio(left.power, whole.power, _expected(maker.stream, whole)), expected)
        if self._skyless:  # sky that this map lost would pass for noise, and the next would lose more
            excess = np.maximum(self.sums.over(self._skyless, self._detectors) / _MOST_OVER_SKYLESS, 1)
            self.sums = replace(self.sums, power=self.sums.power / excess)
        if (
            self._finder
            and (found := self._finder.in_residual(self._left_by(maker, fit.solution.x), self.layout)).shares
        ):
            self._lay_out(found)

    def _measure_shared_noise(self, fit: Fit, restore: bool) -> None:
        """What the map and the gaps absorb is put back as a draw: the solution for noise of the present model."""
        maker, x = fit.maker, fit.solution.x
        if restore:
            unflagged = [replace(chunk, flags=None) for chunk in probe(maker.stream)]
            x = x + maker.solution(unflagged, tolerance=_DRAW_TOLERANCE, verify=False).x
        residual = self._left_by(maker, x)
        own = OwnNoise(self.stream, self.layout, self._finder.in_residual(residual, self.layout), residual)
        self.sums = self._residuals.of_own_noise(own, residual)
        self.shares, self._coarse = own.shares(), {}

    def _data(self, tile: Tile) -> Array:
        return bridged_signal(self.stream.chunks[tile.chunk_index], tile)[tile.core]

    def _left_by(self, maker: MapMaker, x: Array) -> Series:
        return lambda tile: self._data(tile) - maker.equations.fitted(x, tile, maker.pointing.of(tile))[tile.core]


def _expected(modelled: Stream, sums: Periodogram) -> Array:
    """Each chunk's own P(f) in the periodogram's bins."""
    pairs = zip(modelled.chunks, sums.frequency_hz, strict=True)
    return np.array([chunk.noise.recorded().power(hz) if chunk.noise else 0 * hz for chunk, hz in pairs])
