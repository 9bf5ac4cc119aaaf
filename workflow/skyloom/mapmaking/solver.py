"""From a stream to its map."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.parallel import Team, log
from skyloom.mapmaking.blocks import BlockSolver, reciprocal_condition
from skyloom.mapmaking.cg import Operator, Progress, conjugate_gradient
from skyloom.mapmaking.checkpoint import Checkpoint
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.preconditioners import PRECONDITIONERS, Diagonal, quickest
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.setup import build_pointing, build_weights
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


class MapMaker:
    """Pointing, filters and preconditioner, set up once for any number of signals."""

    def __init__(self, stream: Stream, settings: MapSettings, pointing: Pointing, weights: Weights) -> None:
        self.stream, self.settings, self.pointing = stream, settings, pointing
        self.team, self.unknowns = pointing.team, pointing.unknowns
        self.equations = NormalEquations(pointing, weights)
        self._blocks = BlockSolver(self.equations.white_blocks)

    @classmethod
    def for_stream(cls, stream: Stream, settings: MapSettings, team: Team) -> "MapMaker":
        pointing = build_pointing(stream, settings, team)
        return cls(stream, settings, pointing, build_weights(stream, settings, pointing))

    @cached_property
    def _diagonal(self) -> Diagonal:
        return Diagonal(self.equations, self._blocks)

    @cached_property
    def preconditioner(self) -> tuple[str, Operator]:
        name = self.settings.preconditioner
        chosen = quickest(self.equations) if name == "auto" else name
        return chosen, PRECONDITIONERS[chosen](self.equations, self._diagonal)

    def binned(self, chunks: Sequence[Chunk]) -> Array:
        """(P^T P)^-1 P^T d, with each sample weighted by its white noise."""
        x = self.unknowns.zeros()
        self._blocks.solve(self.equations.right_hand_side(chunks, filtered=False), x)
        return x

    def right_hand_side(self, chunks: Sequence[Chunk]) -> Array:
        return self._diagonal.amplitudes.constrain(self.equations.right_hand_side(chunks))

    def apply(self, x: Array, dtype: type = np.float64) -> Array:
        return self._diagonal.amplitudes.constrain(self.equations.apply(x, dtype))

    def iterate(
        self, b: Array, start: Progress | None = None, observe: Callable[[Progress], None] | None = None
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
            self.preconditioner[1],
            self.unknowns,
            tolerance=settings.tolerance,
            max_iterations=settings.max_iterations,
            norm=settings.norm,
            apply_quickly=None if precision is np.float64 else lambda x: self.apply(x, precision),
            start=start,
            observe=report,
        )

    def require_convergence(self, state: Progress) -> None:
        settings = self.settings
        if not (state.converged or settings.allow_unconverged):
            raise Refusal(
                f"{self.stream}: the solve did not converge: residual {state.residuals[-1]:.2e} after "
                f"{state.iterations} iterations, above 'tolerance' {settings.tolerance:g}; "
                "raise --max-iterations, check the noise model, or pass --allow-unconverged"
            )

    def solve(
        self, chunks: Sequence[Chunk], checkpoint: Path | None = None, checkpoint_seconds: float = 600
    ) -> MapResult:
        """The map of the signal in ``chunks``, which must have the stream's pointing and flags."""
        settings, samples = self.settings, self._samples
        if settings.method == "binned":
            sky = self._sky_map(self.binned(chunks), zero_mean=False)
            return MapResult(sky=sky, iterations=0, converged=True, residuals=[], samples=samples)
        b = self.right_hand_side(chunks)
        saver = Checkpoint(checkpoint, checkpoint_seconds, self._identity(), self.unknowns, b) if checkpoint else None
        with saver.catching_signals() if saver else nullcontext():
            start = saver.load() if saver else None
            resumed_from = start.iterations if start else 0
            name = self.preconditioner[0]
            began = time.perf_counter()
            state = self.iterate(b, start, saver.observe if saver else None)
            seconds = time.perf_counter() - began
        self.require_convergence(state)
        x, residuals, converged = state.x, state.residuals, bool(state.converged)
        del b, saver, start, state  # the output needs their memory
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
            sky=self._sky_map(x, zero_mean=True),
            iterations=len(residuals) - 1,
            converged=converged,
            residuals=residuals,
            samples=samples,
            resumed_from_iteration=resumed_from,
            amplitudes=dict(zip(labels, x[self.unknowns.templates].tolist(), strict=True)),
            degenerate=degenerate,
            details={
                "preconditioner": name,
                "filter_length": max(
                    self.team.gather(max((2 * t.half or t.fft_length for t in self.pointing.tiles), default=0))
                ),
                "solve_seconds": seconds,
                "streamed_samples": int(self.team.sum(self.pointing.streamed_samples)),
                "bytes_sent_per_iteration": int(2 * self.team.sum(self.unknowns.bytes_per_sum())),
            },
        )

    def _identity(self) -> str:
        """The settings that shape the solution. A rerun may allow more time or memory."""
        shaping = replace(self.settings, max_iterations=1, allow_unconverged=False, memory_gb=None)
        return repr((shaping, self.stream.frame, self.stream.unit, self.equations.samples))

    @cached_property
    def _samples(self) -> int:
        """The good ones. Refuses, before any iteration, if they solve no pixel."""
        solvable = reciprocal_condition(self.equations.white_blocks) >= self.settings.min_rcond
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
        rcond = reciprocal_condition(equations.white_blocks)[places]
        sky = SkyMap(
            nside=settings.nside,
            frame=self.stream.frame,
            unit=self.stream.unit,
            pixels=self._collect(nested_to_ring(settings.nside, self.unknowns.pixels[places])),
            solved=self._collect(rcond >= settings.min_rcond),
            columns={
                "hits": self._collect(equations.hits[places].astype(np.int64)),
                "covariance": self._collect(self._blocks.inverse(places)),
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


def make_map(
    stream: Stream,
    settings: MapSettings,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 600,
    comm: Any = None,
    threads: int | None = None,
) -> MapResult:
    """Map a stream with the noise models of its chunks. Every rank of ``comm`` must call this.

    Raises ``Refusal`` for unusable data, and for a solve that does not converge unless that is allowed.
    """
    maker = MapMaker.for_stream(stream, settings, Team(comm, threads))
    return maker.solve(stream.chunks, Path(checkpoint) if checkpoint else None, checkpoint_seconds)
