"""Gauss-Newton steps, each of which solves for the map and the gains together."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from skyloom.calibration.equations import GainEquations
from skyloom.calibration.response import Amplitudes, Response
from skyloom.calibration.solver import GainSolver
from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.parallel import log
from skyloom.mapmaking.evidence import gather_evidence
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.solver import MapMaker
from skyloom.streams.model import Stream

_STEP_TOLERANCE = 1e-2  # the equations of a step are no truer than this
_MOST_STEPS = 30
_WIDEST_DISAGREEMENT = 2.0


class GainFit:
    """``view`` gives the calibrated stream for a response and the amplitudes of the stored templates.

    ``x`` holds the map's unknowns. ``weighed_gains`` are the detectors' mean gains that the noise was scaled by.
    """

    def __init__(self, response: Response, view: Callable[[Response, Amplitudes], Stream]) -> None:
        self.response, self._view, self._solar_gains = response, view, response.mean_gains
        self._amplitudes: Amplitudes = {}
        self.steps = self._earlier_passes = 0
        self._first_size: float | None = None

    @property
    def stream(self) -> Stream:
        return self._view(self.response, self._amplitudes)

    @property
    def passes(self) -> int:
        """Applications of N^-1 so far."""
        return self._earlier_passes + self.equations.passes

    def start(self, maker: MapMaker, x: Array | None = None) -> None:
        """Go on with the pointing and weights of ``maker``, which are for ``stream`` as it is now."""
        self._earlier_passes = self.passes if self.steps else 0
        self.equations, self.weighed_gains = GainEquations(maker, self.response.periods), self.response.mean_gains
        self.x, self._dipole = maker.unknowns.zeros() if x is None else x.copy(), np.zeros(3)
        templates = maker.pointing.templates
        self._stored = {  # the stored templates' places in x
            label: maker.unknowns.templates.start + place
            for place, label in enumerate(templates.labels)
            if label[1] in templates.series
        }
        self._linearise()

    def run(self) -> None:
        """Until the residual is the map's tolerance times the first right-hand side."""
        equations, settings = self.equations, self.equations.maker.settings
        for _ in range(_MOST_STEPS):
            b = equations.right_hand_side(self.stream.chunks, self.x)
            size = equations.unknowns.norm(b)
            if self._first_size is None:  # templates' equations are in units of their own, which may be huge
                of_rest = b.copy()
                of_rest[equations.maker.unknowns.templates] = 0
                self._first_size = equations.unknowns.norm(of_rest) / equations.pixel_weight
            goal = settings.tolerance * self._first_size * equations.pixel_weight
            left = settings.max_iterations - equations.passes
            if size <= goal or left <= 0:
                break
            tolerance = max(_STEP_TOLERANCE, 0.7 * goal / size)
            self._take(GainSolver(equations).solve(b, tolerance, left))
        self.converged = size <= goal
        if not (self.converged or settings.allow_unconverged):
            raise Refusal(
                f"{equations.maker.stream}: the gains did not converge in {equations.passes} passes; "
                "raise --max-iterations, check the noise model, or pass --allow-unconverged"
            )

    def chi_square(self, tiles: Sequence[Tile]) -> float:
        """For each degree of freedom, judged on ``tiles``."""
        equations = self.equations.maker.equations
        slope = self.equations.model.dipole_within_pixels
        variance = gather_evidence(
            equations, self.x, self.stream.chunks, tiles, slopes=False, also_fitted=slope
        ).variance
        free = max(1 - equations.absorbed_share(), 0.01)
        return float(variance * np.mean((self.response.mean_gains / self.weighed_gains) ** 2) / free)

    def _take(self, solution: Array) -> None:
        """Add a step, and linearise about the result."""
        step, old = self.equations.step_of(solution), self.response
        gains, weights = old.gains * (1 + step.gains), self.equations.gain_weights
        offsets = old.offsets + old.gains[old.periods.gain_of_run] * step.offsets
        self.response = replace(old, gains=gains, offsets=offsets, weights=weights)
        self._check_scale()
        # The changes were found under the old gains. With this factor, a step that only rescales is exact.
        factor = 1 + weights @ step.gains / weights.sum()
        stored = list(self._stored.values())
        self.x[stored] /= factor
        self.x += step.x / factor
        self._dipole += step.dipole / factor
        self._amplitudes = {label: self.x[place] for label, place in self._stored.items()}
        self.steps += 1
        log.info("step %d changed the gains by %.2g rms", self.steps, np.sqrt(weights @ step.gains**2 / weights.sum()))
        self._linearise()

    def _linearise(self) -> None:
        sky, equations = self.x.copy(), self.equations
        sky[list(self._stored.values())] = 0  # they are added after the gain
        equations.linearise(sky, self._dipole.copy())
        for detector, weights in self.response.periods.by_detector(equations.gain_weights).items():
            if not weights.any():
                raise Refusal(
                    f"{equations.maker.stream}: detector {detector} sees too little dipole in a period to give a gain; "
                    "lengthen them with --period-s, or check that the dipoles are still in the data"
                )

    def _check_scale(self) -> None:
        """The first guess rests on the solar dipole, and the fit's scale on the orbit alone."""
        for detector, ratio in zip(
            self.response.periods.numbers, self.response.mean_gains / self._solar_gains, strict=True
        ):
            if not 1 / _WIDEST_DISAGREEMENT < ratio < _WIDEST_DISAGREEMENT:
                raise Refusal(
                    f"{self.equations.maker.stream}: the orbit gives detector {detector} {ratio:.2g} times the gain "
                    "that the solar dipole does; check 'velocity_kms' or the times, that both dipoles are still in "
                    "the data, and --mask a bright Galaxy or source"
                )
