"""When to end a solve whose map serves only to be subtracted from the data."""

from collections.abc import Callable

from skyloom.mapmaking.cg import Progress
from skyloom.mapmaking.equations import NormalEquations

NEGLIGIBLE_LOSS = 2e-3  # a map that absorbs a smaller share of the noise leaves a residual that needs no correction
_SHARE_OF_SCATTER = 0.03
_FEW_STEPS, _CAUTION = 4, 100


def residual_has_settled(equations: NormalEquations) -> Callable[[Progress], bool]:
    """A rule that is met when the last quarter of the steps has lowered chi-square by far less than chance moves it.

    A map of n unknowns takes n +- sqrt(2 n) from the chi-square of noise, and that scatter is the yardstick. Unlike a
    looser tolerance, the rule asks for more steps under a brighter sky, and for more still if they converge slowly.
    """
    allowed = _SHARE_OF_SCATTER * (2 * equations.sky_unknowns) ** 0.5

    def is_met(state: Progress) -> bool:
        if (steps := len(state.falls)) < 2:
            return False
        # A solve that gains digits with every step need not take another to show that it has settled.
        next_fall = state.falls[-1] * (state.residuals[-1] / state.residuals[-2]) ** 2
        is_quick = steps <= _FEW_STEPS and _CAUTION * next_fall < allowed
        return is_quick or sum(state.falls[3 * steps // 4 :]) < allowed

    return is_met
