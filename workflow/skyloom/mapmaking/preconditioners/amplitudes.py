"""Precondition the template amplitudes, and find those that the sky could mimic."""

import numpy as np

from skyloom.arrays import Array
from skyloom.mapmaking.blocks import BlockSolver
from skyloom.mapmaking.equations import NormalEquations

_DEGENERATE_BELOW = 1e-3  # the share of a template's power that no map can reproduce
_ROUNDING = 1e-10


class AmplitudeSolver:
    """``inverse`` inverts T^T N^-1 T on the combinations of templates that can be measured.

    The solver never moves along the others, so they stay zero and their signal stays in the map.
    ``degenerate`` marks the templates that take part in one.
    """

    def __init__(self, equations: NormalEquations, blocks: BlockSolver) -> None:
        unknowns = equations.unknowns
        count = len(equations.pointing.templates.labels)
        self.inverse, self.degenerate = np.zeros((count, count)), np.zeros(count, bool)
        self._slots, self._projector = unknowns.templates, np.zeros((count, count))
        if not count:
            return
        filtered, white, unexplained = np.zeros((3, count, count))
        for column in range(count):
            template, sky = unknowns.zeros(), unknowns.zeros()
            template[unknowns.templates.start + column] = 1
            filtered[column] = equations.apply(template)[unknowns.templates]
            binned = equations.apply(template, filtered=False)
            white[column] = binned[unknowns.templates]
            blocks.solve(binned, sky)
            unexplained[column] = white[column] - equations.apply(sky, filtered=False)[unknowns.templates]
        # Work in units of each template's norm; a template that is zero throughout drops out.
        norms = np.sqrt(np.diag(white))
        basis = np.eye(count)[:, norms > 0] / norms[norms > 0]
        basis = _whitened(basis, white, _ROUNDING)
        shares, modes = np.linalg.eigh(basis.T @ unexplained @ basis)
        basis = _whitened(basis @ modes[:, shares > _DEGENERATE_BELOW], filtered, _ROUNDING)
        self.inverse = basis @ basis.T
        kept = np.linalg.qr(norms[:, None] * basis)[0]
        self.degenerate = (norms > 0) & (1 - np.sum(kept**2, axis=1) > 0.5 / count)
        self._projector = norms[:, None] * (kept @ kept.T) / np.where(norms > 0, norms, 1)

    def constrain(self, y: Array) -> Array:
        """Drop, in place, the equations of the combinations that are held at zero."""
        y[self._slots] = self._projector @ y[self._slots]
        return y


def _whitened(basis: Array, matrix: Array, floor: float) -> Array:
    """Combinations of the basis that are orthonormal under ``matrix``, less its null space."""
    values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
    return basis @ vectors[:, values > floor] / np.sqrt(values[values > floor])
