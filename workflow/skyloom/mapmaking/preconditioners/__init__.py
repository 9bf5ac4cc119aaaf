"""Preconditioners: callables that return a new vector close to Sigma^-1 r."""

from collections.abc import Callable

from skyloom.mapmaking.cg import Operator
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.preconditioners.coarse import coarse, worth_a_coarse_level
from skyloom.mapmaking.preconditioners.diagonal import Diagonal
from skyloom.mapmaking.preconditioners.folded import folded, worth_folding

# Each builds on the diagonal one, which also treats gaps and templates.
PRECONDITIONERS: dict[str, Callable[[NormalEquations, Diagonal], Operator]] = {
    "diagonal": lambda _, diagonal: diagonal,
    "two-level": coarse,
    "folded": folded,
}


def quickest(equations: NormalEquations) -> str:
    if worth_folding(equations):
        return "folded"
    return "two-level" if worth_a_coarse_level(equations) else "diagonal"
