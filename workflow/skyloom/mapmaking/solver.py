"""Solve the normal equations, and turn the solution into a map."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.parallel import Team, log
from skyloom.mapmaking.blocks import BlockSolver
from skyloom.mapmaking.cg import Operator, Progress, conjugate_gradient
from skyloom.mapmaking.checkpoint import Checkpoint
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.preconditioners import Builder, Diagonal, chosen
from skyloom.mapmaking.roll_off import variance_passed
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.setup import Layout, build_weights
from skyloom.mapmaking.signal.pointing import Pointing
from skyloom.mapmaking.weights.form import Weights
from skyloom.maps.pixels import nested_to_ring
from skyloom.maps.skymap import SkyMap
from skyloom.streams.model import Chunk, Stream


@dataclass(frozen=True, kw_only=True)
class MapResult:
    """``sky`` is filled on rank 0 only; the rest is the same on every rank.

    ``residuals[k]`` is |r| / |b| after k iterations. ``amplitudes`` is keyed by (detector, template).
    """

    sky: SkyMap
    iterations: int
    converged: bool
    residuals: list[float]
    samples: int
    resumed_from_iteration: int = 0
    amplitudes: dict[tuple[str, str], float] = field(default_factory=dict)
    degenerate: list[tuple[str, str]] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)


class Solution(NamedTuple):
    """``explained`` is by how much the solution lowers chi-square."""

    x: Array
    residuals: list[float]
    converged: bool
    explained: float
    resumed_from_iteration: int
    seconds: float


class MapMaker:
    """Pointing, filters and preconditioner, set up once for any number of signals."""

    def __init__(self, stream: Stream, settings: MapSettings, pointing: Pointing, weights: Weights) -> None:
        self.stream, self.settings, self.pointing = stream, settings, pointing
        self.team, self.unknowns = pointing.team, pointing.unknowns
        self.equations = NormalEquations(pointing, weights)
        self._blocks = BlockSolver(self.equations.white_blocks)
        self.settled: Callable[[Progress], bool] = lambda _: False  # a rule to end by, besides the tolerance

    @classmethod
    def for_stream(
        cls, stream: Stream, settings: MapSettings, team: Team, pointing: str = "nearest", sources: Array | None = None
    ) -> "MapMaker":
        layout = Layout(stream, settings, team)
        return cls(stream, settings, layout.pointing(pointing, sources), build_weights(stream, settings, layout))

    @cached_property
    def _diagonal(self) -> Diagonal:
        return Diagonal(self.equations)

    @cached_property
    def chosen_preconditioner(self) -> tuple[str, Builder]:
        return chosen(self.equations, self.settings.preconditioner)

    @cached_property
    def preconditioner(self) -> Operator:
        """It can be deleted to free its memory, and is then built again when it is next needed."""
        return self.chosen_preconditioner[1](self.equations, self._diagonal)

    def binned(self, chunks: Sequence[Chunk]) -> Array:
        """(P^T P)^-1 P^T d, with each sample weighted by its white noise."""
        return self._binned(self.equations.right_hand_side(chunks, filtered=False))

    def _binned(self, sums: Array) -> Array:
        means = self.unknowns.zeros()
        self._blocks.solve(sums, means)
        return means

    def constrain(self, y: Array) -> Array:
        """Drop, in place, the equations of the templates that are held at zero."""
        return self._diagonal.amplitudes.constrain(y)

    def right_hand_side(self, chunks: Sequence[Chunk]) -> Array:
        return self._diagonal.amplitudes.constrain(self.equations.right_hand_side(chunks))

    def apply(self, x: Array, dtype: type = np.float64) -> Array:
        return self._diagonal.amplitudes.constrain(self.equations.apply(x, dtype))

    def iterate(
        self,
        b: Array,
        start: Progress | None = None,
        observe: Callable[[Progress], None] | None = None,
        tolerance: float | None = None,
        verify: bool = True,
    ) -> Progress:
        """m = Sigma^-1 b, by preconditioned conjugate gradient."""
        settings, precision = self.settings, self.equations.weights.step_precision
        reported_at = time.monotonic()

        def report(state: Progress) -> None:
            nonlocal reported_at
            if time.monotonic() - reported_at > 2:
                log.info("iteration %d: residual %.2e", state.iterations, state.residuals[-1])
                reported_at = time.monotonic()
            if observe:
                observe(state)

        return conjugate_gradient(
            self.apply,
            b,
            self.preconditioner,
            self.unknowns,
            tolerance=tolerance or settings.tolerance,
            max_iterations=settings.max_iterations,
            norm=settings.norm,
            apply_quickly=None if precision is np.float64 else lambda x: self.apply(x, precision),
            verify=verify,
            start=start,
            observe=report,
            settled=self.settled,
        )

    def solution(
        self,
        chunks: Sequence[Chunk],
        guess: Array | None = None,
        checkpoint: Checkpoint | None = None,
        tolerance: float | None = None,
        verify: bool = True,
    ) -> Solution:
        """For the signal in ``chunks``, which must have the stream's pointing and flags. It may not have converged."""
        _ = self._samples, self.preconditioner
        b = self.right_hand_side(chunks)
        start = checkpoint.resume(self.unknowns, b) if checkpoint else None
        resumed_from = start.iterations if start else 0
        if start is None and guess is not None:
            start = Progress(guess.copy(), b - self.apply(guess))
        began = time.perf_counter()
        state = self.iterate(b, start, checkpoint.observe if checkpoint else None, tolerance, verify)
        seconds, explained = time.perf_counter() - began, float(self.unknowns.dots(state.x, b, state.r).sum())
        return Solution(state.x, state.residuals, bool(state.converged), explained, resumed_from, seconds)

    def require_convergence(self, solution: Solution) -> None:
        settings = self.settings
        if not (solution.converged or settings.allow_unconverged):
            raise Refusal(
                f"{self.stream}: the solve did not converge: residual {solution.residuals[-1]:.2e} after "
                f"{len(solution.residuals) - 1} iterations, above 'tolerance' {settings.tolerance:g}; "
                "raise --max-iterations, check the noise model, or pass --allow-unconverged"
            )

    def in_pixels(self, x: Array, chunks: Sequence[Chunk]) -> Array:
        """The map that a solution stands for: the fitted sky, averaged in pixels.

        Interpolation misses a little of the finest structure. That is still in the residual, and two steps of Jacobi's
        iteration towards its nearest-pixel map put it back. Under white noise the sum is exactly the binned map.
        """
        if self.pointing.solves_for_pixels:
            return x
        means = self._binned(self.equations.binned_sky(x))
        if not self.pointing.form.is_pixelised:
            missed = self._binned(self.equations.binned_residual(x, chunks, None))
            means += missed + self._binned(self.equations.binned_residual(x, chunks, missed))
        return means

    def solve(self, chunks: Sequence[Chunk]) -> MapResult:
        """The map of the signal in ``chunks``, which must have the stream's pointing and flags."""
        if self.settings.method == "binned":
            samples, sky = self._samples, self._sky_map(self.binned(chunks), zero_mean=False)
            details = {"pointing": "nearest"}
            return MapResult(sky=sky, iterations=0, converged=True, residuals=[], samples=samples, details=details)
        solution = self.solution(chunks)
        self.require_convergence(solution)
        return self.result(solution, self.in_pixels(solution.x, chunks))

    def result(self, solution: Solution, in_pixels: Array) -> MapResult:
        labels = self.pointing.templates.labels
        degenerate = [label for label, lost in zip(labels, self._diagonal.amplitudes.degenerate, strict=True) if lost]
        if degenerate:
            names = ", ".join("/".join(label) for label in degenerate)
            log.warning(
                "%s: templates degenerate with the sky or an offset, which keeps that part: %s",
                self.stream,
                names,
            )
        return MapResult(
            sky=self._sky_map(in_pixels, zero_mean=True),
            iterations=len(solution.residuals) - 1,
            converged=solution.converged,
            residuals=solution.residuals,
            samples=self._samples,
            resumed_from_iteration=solution.resumed_from_iteration,
            amplitudes=dict(zip(labels, solution.x[self.unknowns.templates].tolist(), strict=True)),
            degenerate=degenerate,
            details={
                "pointing": self.pointing.form.name,
                "source_pixels": len(self.pointing.sources),
                "preconditioner": self.chosen_preconditioner[0],
                "filter_length": max(
                    self.team.gather(max((2 * t.half or t.fft_length for t in self.pointing.tiles), default=0))
                ),
                "solve_seconds": solution.seconds,
                "streamed_samples": int(self.team.sum(self.pointing.streamed_samples)),
                "bytes_sent_per_iteration": int(2 * self.team.sum(self.unknowns.bytes_per_sum())),
            },
        )

    @cached_property
    def _samples(self) -> int:
        """The good ones. Refuses, before any iteration, if they solve no pixel."""
        solvable = self.equations.rcond >= self.settings.min_rcond
        pixels, samples = self.team.sum([solvable.sum(), self.equations.hits @ self.unknowns.owned_pixels])
        if not pixels:
            raise Refusal(
                f"{self.stream}: in no pixel does 'psi' vary enough to separate Q and U; "
                "add detectors at other angles, lower nside, or use --stokes I"
            )
        return int(samples)

    @cached_property
    def _coverage(self) -> tuple[SkyMap, Array]:
        """All of the map but its values, and the places of this rank's share in it."""
        equations, settings = self.equations, self.settings
        places = np.flatnonzero((equations.hits > 0) & self.unknowns.owned_pixels)
        rcond = equations.rcond[places]
        passed = variance_passed(equations, self.stream.chunks)
        sky = SkyMap(
            nside=settings.nside,
            frame=self.stream.frame,
            unit=self.stream.unit,
            pointing=self.pointing.form.name,
            pixels=self._collect(nested_to_ring(settings.nside, self.unknowns.pixels[places])),
            solved=self._collect(rcond >= settings.min_rcond),
            columns={
                "hits": self._collect(equations.hits[places].astype(np.int64)),
                "covariance": self._collect(self._blocks.inverse(places) * passed),
                "rcond": self._collect(rcond),
            },
        )
        return sky, places

    def _collect(self, values: Array) -> Array:
        shares = self.team.gather_on_root(values) or [values[..., :0]]
        return shares[0] if len(shares) == 1 else np.concatenate(shares, axis=-1)

    def _sky_map(self, x: Array, zero_mean: bool) -> SkyMap:
        sky, places = self._coverage
        values = self._collect(self.unknowns.maps(x)[places].T)
        if zero_mean and sky.solved.any():
            values[0] -= values[0, sky.solved].mean()
        return replace(sky, columns=sky.columns | {"values": values})
