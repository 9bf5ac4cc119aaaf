"""Preconditioned conjugate gradient, in the flexible form that allows an inexact preconditioner."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from skyloom.core.arrays import Array
from skyloom.mapmaking.sharing.unknowns import Unknowns

Operator = Callable[[Array], Array]

_SINGLE_PRECISION_REACH = 3e-7  # how far the updated residual can be trusted to fall


@dataclass
class Progress:
    """All that the next step needs. ``residuals[k]`` is |r| / |b| after k steps: the paper's epsilon."""

    x: Array
    r: Array
    residuals: list[float] = field(default_factory=list)
    direction: Array | None = None
    applied: Array | None = None  # Sigma times the direction
    converged: bool = False
    falls: list[float] = field(default_factory=list)  # by how much each step has lowered chi-square

    @property
    def iterations(self) -> int:
        return len(self.residuals) - 1


def conjugate_gradient(
    apply: Operator,
    b: Array,
    precondition: Operator,
    unknowns: Unknowns,
    *,
    tolerance: float,
    max_iterations: int,
    norm: str = "l2",
    apply_quickly: Operator | None = None,
    verify: bool = True,
    start: Progress | None = None,
    observe: Callable[[Progress], None] = lambda _: None,
    settled: Callable[[Progress], bool] = lambda _: False,
) -> Progress:
    """Solve ``apply(x) = b``.

    Steps may use the less precise ``apply_quickly``. With ``verify``, convergence is declared only on
    the true residual ``b - apply(x)``; if that falls short, the steps go on from it. ``settled`` is a further
    rule that may end the solve.
    """
    scale = unknowns.norm(b, norm) or 1.0
    state = start or Progress(unknowns.zeros(), b.copy())
    state.residuals = state.residuals or [unknowns.norm(state.r, norm) / scale]
    while True:
        goal = max(tolerance, _SINGLE_PRECISION_REACH * state.residuals[-1]) if apply_quickly else tolerance
        stalled = False
        while state.residuals[-1] > goal and state.iterations < max_iterations and not settled(state):
            if stalled := not _step(state, apply_quickly or apply, precondition, unknowns):
                break
            state.residuals.append(unknowns.norm(state.r, norm) / scale)
            observe(state)
        if verify and state.iterations:
            updated = state.residuals[-1]
            np.subtract(b, apply(state.x), out=state.r)
            state.residuals[-1] = unknowns.norm(state.r, norm) / scale
            if state.residuals[-1] > 2 * updated:
                state.direction = None
        state.converged = state.residuals[-1] <= tolerance or settled(state)
        hopeless = not np.isfinite(state.residuals[-1]) or (stalled and not apply_quickly)
        if state.converged or hopeless or state.iterations >= max_iterations:
            return state
        if stalled or state.residuals[-1] > 30 * goal:
            apply_quickly = None


def _step(state: Progress, apply: Operator, precondition: Operator, unknowns: Unknowns) -> bool:
    """One step, or False if rounding has left no direction of descent."""
    direction = precondition(state.r)
    if state.direction is not None and state.applied is not None:
        overlap, curvature = unknowns.dots(state.applied, direction, state.direction)
        unknowns.add_scaled(direction, -overlap / curvature, state.direction)
    state.direction = state.applied = None  # frees two vectors for the pass
    applied = apply(direction)
    curvature, slope = unknowns.dots(direction, applied, state.r)
    if not curvature > 0:
        return False
    length = slope / curvature
    state.falls.append(float(length * slope))
    unknowns.add_scaled(state.x, length, direction)
    unknowns.add_scaled(state.r, -length, applied)
    state.direction, state.applied = direction, applied
    return True
