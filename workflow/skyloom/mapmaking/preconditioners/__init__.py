"""Preconditioners: callables that return a new vector close to Sigma^-1 r."""

from collections.abc import Callable

from skyloom.core.errors import Refusal
from skyloom.mapmaking.cg import Operator
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.preconditioners.coarse import coarse, worth_a_coarse_level
from skyloom.mapmaking.preconditioners.diagonal import Diagonal
from skyloom.mapmaking.preconditioners.folded import folded, worth_folding

Builder = Callable[[NormalEquations, Diagonal], Operator]


def _multilevel(equations: NormalEquations, diagonal: Diagonal) -> Operator:
    from skyloom.mapmaking.preconditioners.multilevel import Multilevel  # SciPy is slow to import

    return Multilevel(equations, diagonal) if equations.pointing.nside > 1 else diagonal


def _quickest_for_pixels(equations: NormalEquations) -> str:
    if worth_folding(equations):
        return "folded"
    return "two-level" if worth_a_coarse_level(equations) else "diagonal"


# By the form of P. Each builds on the diagonal one, which also treats gaps and templates.
PRECONDITIONERS: dict[str, dict[str, Builder]] = {
    "nearest": {"diagonal": lambda _, diagonal: diagonal, "two-level": coarse, "folded": folded},
    "bilinear": {"diagonal": lambda _, diagonal: diagonal, "two-level": _multilevel},
}
QUICKEST: dict[str, Callable[[NormalEquations], str]] = {
    "nearest": _quickest_for_pixels,
    "bilinear": lambda _: "two-level",
}


def chosen(equations: NormalEquations, asked: str) -> tuple[str, Builder]:
    form = equations.pointing.form.name
    if equations.weights.blocks is not None:
        if asked == "folded":
            raise Refusal("'preconditioner' folded is not built for shared noise; use auto or two-level")
        form = "bilinear"  # its preconditioners serve either form; the reduced problems know nothing of shared modes
    name = asked if asked in PRECONDITIONERS[form] else QUICKEST[form](equations)
    return name, PRECONDITIONERS[form][name]
