"""When to end a solve whose map serves only to be subtracted from the data."""

from collections.abc import Callable

from skyloom.mapmaking.cg import Progress
from skyloom.mapmaking.equations import NormalEquations

_SHARE_OF_SCATTER = 0.03


def residual_has_settled(equations: NormalEquations) -> Callable[[Progress], bool]:
    """A rule that is met when the last quarter of the steps has lowered chi-square by far less than chance moves it.

    A map of n unknowns takes n +- sqrt(2 n) from the chi-square of noise, and that scatter is the yardstick. Unlike a
    looser tolerance, the rule asks for more steps under a brighter sky, and for more still if they converge slowly.
    """
    allowed = _SHARE_OF_SCATTER * (2 * equations.sky_unknowns) ** 0.5

    def is_met(state: Progress) -> bool:
        steps = len(state.falls)
        return steps > 1 and sum(state.falls[3 * steps // 4 :]) < allowed

    return is_met
