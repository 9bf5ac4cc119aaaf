"""When to end a solve for harmonic modes whose residual falls only slowly.

Modes that reach beyond the edge of the observed sky, or between the tracks of the scan, are measured ever more weakly.
Further steps fit those modes to the noise, and leave the observed sky alone. Chi-square shows when that is all they do.
"""

import numpy as np

from skyloom.mapmaking.beam_equations import BeamEquations
from skyloom.mapmaking.cg import Progress
from skyloom.mapmaking.settings import MapSettings
from skyloom.maps.pixels import with_neighbours

# The fall in chi-square for each mode of the observed sky, and at its edge, where noise gives about 0.1 a doubling.
_ALLOWED, _ALLOWED_AT_EDGE = 1e-3, 0.3
# A few weak modes could hide in that fall, so the residual must be near the tolerance too. At an edge it may never be;
# but k steps solve for every mode whose weight is over about (3 / k)^2 of the typical one.
_FEWEST_STEPS, _ENOUGH_STEPS_WITH_EDGES = 40, 100
_MOST_TOLERANCES, _MOST_WITH_EDGES = 100, 1000
# Data with hardly any noise are credited with this share of their model's variance, or of the signal's if that is less.
_LEAST_OF_MODEL, _LEAST_OF_SIGNAL = 0.02, 1e-4


class Settling:
    """A rule that is met when the latter half of the steps has moved the fit by a small part of its noise.

    That noise is the residual's own. A ``tolerance`` below the default tightens the rule in proportion.
    ``edge_share`` is the share of the observed sky that lies at an edge.
    """

    def __init__(self, equations: BeamEquations, tolerance: float) -> None:
        nside = equations.resolved_nside
        seen = equations.whole_sky_blocks(nside)[:, 0] > 0
        self.edge_share = seen[with_neighbours(nside, np.flatnonzero(~seen))].sum() / seen.sum()
        self._equations, self._modes = equations, equations.form.modes.size * seen.mean()
        good = float(equations.pointing.team.sum(equations.hits @ equations.unknowns.owned_pixels))
        self._freedom = max(good - self._modes, 0.1 * good)
        self._allowed = (_ALLOWED + _ALLOWED_AT_EDGE * self.edge_share) * min(1, tolerance / MapSettings.tolerance)
        self._most_residual = tolerance * (_MOST_WITH_EDGES if self.edge_share else _MOST_TOLERANCES)

    def __call__(self, state: Progress) -> bool:
        steps = len(state.falls)
        is_near = steps >= _FEWEST_STEPS and state.residuals[-1] <= self._most_residual
        if not (is_near or (self.edge_share and steps >= _ENOUGH_STEPS_WITH_EDGES)):
            return False
        explained = sum(state.falls)
        variance = max(self.variance_left(explained), min(_LEAST_OF_MODEL, _LEAST_OF_SIGNAL * explained / self._modes))
        return bool(sum(state.falls[steps // 2 :]) <= self._allowed * self._modes * variance)

    def variance_left(self, explained: float) -> float:
        """The residual's, in units of the noise model's."""
        return (self._equations.data_chi_square - explained) / self._freedom
