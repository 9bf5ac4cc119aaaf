"""Let the data choose the form of P, and which samples lie on sources that it cannot describe.

Most data take one solve, with nearest-pixel pointing. Only if its residual follows the map's slopes, or holds lost
sky, is the bilinear form tried too, and chi-square then decides.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.parallel import log
from skyloom.mapmaking.checkpoint import Checkpoint
from skyloom.mapmaking.evidence import Evidence, gather_evidence
from skyloom.mapmaking.leftover import sky_left
from skyloom.mapmaking.orbit import holds_orbital_dipole
from skyloom.mapmaking.rough import NEGLIGIBLE_LOSS, residual_has_settled
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.setup import Layout, build_weights
from skyloom.mapmaking.signal.bilinear import Bilinear
from skyloom.mapmaking.signal.pointing import Pointing
from skyloom.mapmaking.solver import MapMaker, Solution
from skyloom.mapmaking.sources import find_sources
from skyloom.streams.findings import Findings
from skyloom.streams.model import Stream

_SUSPICIOUS_SIGMAS = 4.0
_CLEAR_GAIN = 1.0  # in units of the scatter of chi-square between two forms that fit equally well
_FAR_NOISIER = 4.0
_SOURCE_ROUNDS = 3
_SOURCE_GROWTH = 1.1  # a round that adds less than this is not worth another solve


@dataclass(eq=False)
class Fit:
    """One solve of a stream's own signal."""

    maker: MapMaker
    solution: Solution
    layout: Layout

    @property
    def form(self) -> str:
        return self.maker.pointing.form.name

    @cached_property
    def in_pixels(self) -> Array:
        return self.maker.in_pixels(self.solution.x, self.maker.stream.chunks)

    @cached_property
    def evidence(self) -> Evidence:
        maker = self.maker
        slopes = maker.settings.pointing == "auto" and self.form == "nearest"
        return gather_evidence(maker.equations, self.solution.x, maker.stream.chunks, self.layout.judged, slopes=slopes)

    @property
    def is_exact(self) -> bool:
        """Whether the residual is no more than the tolerance leaves, or than rounding to single precision does."""
        level = 30 * max(self.maker.settings.tolerance, 1e-7)
        return self.evidence.variance <= min(level, 1e-3) ** 2 * self.evidence.sky_variance

    @property
    def follows_slopes(self) -> bool:
        """Whether the residual suggests a sky that varies within pixels."""
        return not self.is_exact and self.evidence.slope_sigmas >= _SUSPICIOUS_SIGMAS

    @cached_property
    def sky_kept(self) -> tuple[float, float]:
        """The map's amplitude over that of an offsets-only map, and how surely it is less; or 1 and 0."""
        if self.is_exact:
            return 1.0, 0.0
        if self.evidence.sky_kept < 1:
            return self.evidence.sky_kept, self.evidence.kept_sigmas
        return sky_left(self.maker.equations, self.solution.x, self.maker.stream.chunks, *self.layout.judged_halves)

    @property
    def score(self) -> list[float]:
        """The fall in chi-square, the number of unknowns that bought it, and chi-square for each sample."""
        return [self.solution.explained, self.maker.equations.sky_unknowns, self.evidence.variance]

    def transferred(self, pointing: Pointing) -> Array:
        """The sky and the templates among the unknowns of another pointing. NaN where it has no data."""
        theirs, ours, x = self.maker.unknowns, pointing.unknowns, pointing.unknowns.zeros()
        ours.maps(x)[:] = np.nan
        known = theirs.owned_pixels & (self.maker.equations.sky_blocks[:, 0] > 0)
        for pixels, values in ours.team.gather((theirs.pixels[known], theirs.maps(self.solution.x)[known])):
            places = ours.places_of(pixels)
            ours.maps(x)[places[places >= 0]] = values[places >= 0]
        amplitudes = dict(zip(self.maker.pointing.templates.labels, self.solution.x[theirs.templates], strict=True))
        x[ours.templates] = [amplitudes.get(label, 0.0) for label in pointing.templates.labels]
        return x


class Search:
    """What ``settings`` or the stream's findings say is taken as given. ``masked`` are pixels known to hold sources.

    ``earlier`` is a fit of the same tiles under other weights, whose pointing and solution are used again.
    ``rough`` solves are wanted for their residual alone, and end once that has settled.
    """

    def __init__(
        self,
        stream: Stream,
        settings: MapSettings,
        layout: Layout,
        masked: Array,
        checkpoint: Checkpoint | None = None,
        earlier: Fit | None = None,
        *,
        rough: bool = False,
    ) -> None:
        self._rough = rough
        self._stream, self._settings, self._layout, self._checkpoint = stream, settings, layout, checkpoint
        self._weights, self._latest = build_weights(stream, settings, layout), earlier
        self._form, sources = given(stream, settings)
        self._sources = masked if sources is None else np.union1d(masked, sources)
        self._rounds = _SOURCE_ROUNDS if sources is None else 0
        self.gain: float | None = None  # of bilinear over nearest, if both were tried

    def run(self) -> Fit:
        fit, rival, rounds = self._resumed() or (self._fit(self._form or "nearest", self._sources), None, None)
        if rounds is None:
            fit, rounds = self._better_form(fit, rival), self._rounds
        while rounds and fit.solution.converged and not fit.is_exact:
            known = fit.maker.pointing.sources
            sources = find_sources(fit.maker.equations, fit.solution.x, fit.in_pixels, self._stream.chunks)
            if len(sources) <= _SOURCE_GROWTH * len(known):
                break
            rounds -= 1
            form, fit = fit.form, None  # type: ignore[assignment]  # frees its memory
            fit = self._fit(form, sources, rounds=rounds)
        fit.maker.require_convergence(fit.solution)
        return fit

    def _better_form(self, fit: Fit, rival: list[float] | None) -> Fit:
        if rival is None:
            if self._form or not (fit.follows_slopes or fit.sky_kept[0] < 1):
                return fit
            rival = fit.score
            if not fit.solution.converged:
                self._checkpoint = None  # the file stays that of the solve which a rerun should finish
            if not fit.maker.pointing.has_room(fit.maker.pointing.sample_bytes + Bilinear.bytes_a_sample):
                fit.maker.pointing.make_room(np.inf)  # the two would not fit side by side
            nearest: Fit | None = fit
            fit = self._fit("bilinear", self._sources, rival=rival)
        else:
            nearest = None
        explained, unknowns, variance = fit.score
        fall = (explained - rival[0]) / max(min(variance, rival[2]), 1e-300)
        self.gain = (fall - (unknowns - rival[1])) / (2 * rival[1]) ** 0.5
        return fit if self.gain > _CLEAR_GAIN else nearest or self._fit("nearest", self._sources, rounds=self._rounds)

    def _fit(self, form: str, sources: Array, *, rival: list[float] | None = None, rounds: int | None = None) -> Fit:
        """``rival`` is nearest's score, while bilinear is on trial. ``rounds`` is None until the form is chosen."""
        latest, self._latest = self._latest, None
        same = latest and latest.form == form and np.array_equal(latest.maker.pointing.sources, sources)
        pointing, guess = (latest.maker.pointing, latest.solution.x) if latest and same else (None, None)
        if latest and not same and latest.form != form:
            self._latest = latest  # its form may yet be tried
        maker = MapMaker(self._stream, self._settings, pointing or self._layout.pointing(form, sources), self._weights)
        if self._checkpoint:
            self._checkpoint.step = {"form": form, "sources": sources.tolist(), "rival": rival, "rounds": rounds}
        if self._rough:
            maker.settled = residual_has_settled(maker.equations)
        solution = maker.solution(self._stream.chunks, guess, self._checkpoint, verify=not self._rough)
        if not self._rough or maker.equations.absorbed_share() <= NEGLIGIBLE_LOSS:  # else a probe's solve follows
            del maker.preconditioner  # the tests of the fit then need no more memory than the solve did
        fit = Fit(maker, solution, self._layout)
        log.debug("%s, %d source pixels: %d iterations", form, len(sources), len(fit.solution.residuals) - 1)
        return fit

    def _resumed(self) -> tuple[Fit, list[float] | None, int | None] | None:
        """The interrupted solve, if it was not the first."""
        step = self._checkpoint.saved_step() if self._checkpoint else None
        if not step or (step["rival"] is None and step["rounds"] is None):
            return None
        sources = np.array(step["sources"], int)
        if step["form"] != (self._form or step["form"]) or not np.isin(self._sources, sources).all():
            return None
        fit = self._fit(step["form"], sources, rival=step["rival"], rounds=step["rounds"])
        return (fit, step["rival"], step["rounds"]) if fit.solution.resumed_from_iteration else None


def given(stream: Stream, settings: MapSettings) -> tuple[str | None, Array | None]:
    """The form and the sources' pixels; each is None if it is still to be found."""
    found = stream.findings
    if found and (found.nside, found.frame) != (settings.nside, stream.frame):
        found = None
    form = settings.pointing if settings.pointing != "auto" else found.pointing if found else None
    if settings.sources == "none":
        return form, np.zeros(0, int)
    return form, found.sources if found and found.pointing == form else None


def findings_of(fit: Fit) -> Findings:
    maker = fit.maker
    searched = maker.settings.sources == "auto" or maker.pointing.sources.size
    sources = maker.pointing.sources if searched else None
    return Findings(nside=maker.settings.nside, frame=maker.stream.frame, pointing=fit.form, sources=sources)


def report(fit: Fit, gain: float | None) -> None:
    """Say what was chosen, and warn if the map has lost sky or gained a false dipole."""
    maker, (kept, sigmas) = fit.maker, fit.sky_kept
    reason = "" if gain is None else f"; bilinear fits {'better' if gain > 0 else 'worse'} by {abs(gain):.3g} sigma"
    sources = len(maker.pointing.sources)
    log.info("pointing: %s%s%s", fit.form, reason, f"; {sources} pixels lie on bright sources" * bool(sources))
    if holds_orbital_dipole(maker, fit.solution.x, fit.layout.judged):
        log.warning(
            "%s: 'signal' still holds the orbital dipole, which puts a large false dipole in the map; "
            "run `skyloom calibrate` (calibrate.enabled in the config), which takes it out",
            maker.stream,
        )
    if kept < 1:
        mend = {"nearest": "use --pointing bilinear", "beams": "check the beams"}.get(fit.form, "raise nside")
        log.warning(
            "%s: the map has lost sky: it holds only %.0f%% of what an offsets-only map of the same data holds "
            "(%.0f sigma); %s, run `skyloom clean`, and check the noise model and the detectors' gains",
            maker.stream,
            100 * kept,
            sigmas,
            mend,
        )


def warn_of_noise_model(fit: Fit) -> None:
    if fit.evidence.variance > _FAR_NOISIER and not fit.is_exact:
        log.warning(
            "%s: the map leaves %.3g times the variance that the noise model allows, so neither its weights nor its "
            "covariance can be trusted; %srun `skyloom clean` and `skyloom noise%s`, and pass --noise",
            fit.maker.stream,
            fit.evidence.variance,
            *(("check the beams and their angles, ", " --deconvolve-beams") if fit.form == "beams" else ("", "")),
        )
