"""Precondition the template amplitudes, and find those that the sky could mimic."""

import numpy as np

from skyloom.core.arrays import Array
from skyloom.mapmaking.blocks import BlockSolver
from skyloom.mapmaking.cg import conjugate_gradient
from skyloom.mapmaking.equations import NormalEquations

_DEGENERATE_BELOW = 1e-3  # the share of a template's power that no map can reproduce
_ROUNDING = 1e-10


class AmplitudeSolver:
    """``inverse`` inverts T^T N^-1 T on the combinations of templates that can be measured.

    The solver never moves along the others, so they stay zero and their signal stays in the map.
    ``degenerate`` marks the templates that take part in one.
    """

    def __init__(self, equations: NormalEquations, blocks: BlockSolver) -> None:
        templates, self._slots = equations.pointing.templates, equations.unknowns.templates
        count = len(templates.labels)
        self.inverse, self._projector = np.zeros((2, count, count))
        self.degenerate = np.zeros(count, bool)
        if not count:
            return
        from scipy.linalg import eigh, null_space  # slow to import, and most maps have no templates

        norms, filtered, varying, unexplained = _overlaps(equations, blocks)
        scale = np.divide(1, norms, out=np.zeros(count), where=norms > 0)
        # A template's equation sums all samples, in its own unit. In the stopping rule it counts as one pixel's does.
        weights = equations.sky_blocks[equations.unknowns.owned_pixels, 0]
        total, pixels = equations.unknowns.team.sum([weights.sum(), np.count_nonzero(weights)])
        equations.unknowns.template_scales = scale * np.sqrt(total / pixels)
        # In units of each template's norm. Azimuth bins add up to an offset, so their sum is held at zero.
        allowed = basis = null_space(
            np.vstack([np.eye(count)[norms == 0], templates.azimuth_sums * scale * norms.max()])
        )
        for matrix, reference, floor in (
            (varying, None, _ROUNDING),
            (filtered, None, _ROUNDING),
            (unexplained, varying, _DEGENERATE_BELOW),
        ):
            amplitudes = scale[:, None] * basis
            values, modes = eigh(
                amplitudes.T @ matrix @ amplitudes, None if reference is None else amplitudes.T @ reference @ amplitudes
            )
            basis = basis @ null_space(modes[:, values < floor].T)
        self.degenerate = np.sum(allowed**2, axis=1) - np.sum(basis**2, axis=1) > 0.5 / count
        amplitudes = scale[:, None] * basis
        self.inverse = amplitudes @ np.linalg.solve(amplitudes.T @ filtered @ amplitudes, amplitudes.T)
        self._projector = (norms[:, None] * basis) @ amplitudes.T

    def constrain(self, y: Array) -> Array:
        """Drop, in place, the equations of the combinations that are held at zero."""
        y[self._slots] = self._projector @ y[self._slots]
        return y


def _overlaps(equations: NormalEquations, blocks: BlockSolver) -> tuple[Array, Array, Array, Array]:
    """The templates' norms, T^T N^-1 T, and their white overlaps less what a constant, or any map, explains."""
    unknowns, slots = equations.unknowns, equations.unknowns.templates
    count = slots.stop - slots.start
    (filtered, white, unexplained), sums = np.zeros((3, count, count)), np.zeros(count)
    for column in range(count):
        template = unknowns.zeros()
        template[slots.start + column] = 1
        filtered[column] = equations.apply(template)[slots]
        binned = equations.apply(template, filtered=False)
        white[column], sums[column] = (
            binned[slots],
            unknowns.team.sum(unknowns.maps(binned)[:, 0] @ unknowns.owned_pixels),
        )
        sky = _best_map(equations, blocks, binned)
        unexplained[column] = white[column] - equations.apply(sky, filtered=False)[slots]
    total = unknowns.team.sum(equations.sky_blocks[:, 0] @ unknowns.owned_pixels)
    return np.sqrt(np.diag(white)), filtered, white - np.outer(sums, sums) / total, unexplained


def _best_map(equations: NormalEquations, blocks: BlockSolver, binned: Array) -> Array:
    """The sky that explains a template best under white noise."""
    unknowns = equations.unknowns

    def only_sky(y: Array) -> Array:
        y[unknowns.sky.stop :] = 0
        return y

    def precondition(r: Array) -> Array:
        z = unknowns.zeros()
        blocks.solve(r, z)
        return z

    if equations.pointing.form.is_pixelised:
        return precondition(binned)
    return conjugate_gradient(
        lambda x: only_sky(equations.apply(x, filtered=False)),
        only_sky(binned.copy()),
        precondition,
        unknowns,
        tolerance=1e-3,
        max_iterations=10,
        verify=False,
    ).x
