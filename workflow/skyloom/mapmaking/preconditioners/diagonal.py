"""The paper's preconditioner, the hits, with blocks for I, Q, U, for gaps and for templates."""

from skyloom.core.arrays import Array
from skyloom.mapmaking.blocks import BlockSolver
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.preconditioners.amplitudes import AmplitudeSolver
from skyloom.mapmaking.preconditioners.gaps import GapSolver


class Diagonal:
    def __init__(self, equations: NormalEquations) -> None:
        self._unknowns, self._blocks = equations.unknowns, BlockSolver(equations.sky_blocks)
        self.scale = 1 / equations.mean_response(lambda tile: equations.weights.filters[tile].mean)
        self._gaps = GapSolver(equations)
        self.amplitudes = AmplitudeSolver(equations, self._blocks)

    def __call__(self, r: Array) -> Array:
        z = self._unknowns.zeros()
        self._blocks.solve_maps(self._unknowns.maps(r), self._unknowns.maps(z), self.scale, self._unknowns.team)
        self._gaps.solve(r, z)
        z[self._unknowns.templates] = self.amplitudes.inverse @ r[self._unknowns.templates]
        return z
