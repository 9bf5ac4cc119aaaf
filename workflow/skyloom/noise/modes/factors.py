"""Factor analysis: fit N = D + V E V^T to sampled bands, by expectation and maximisation.

V is the same in all bands, while D and E, both diagonal, are free in each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skyloom.core.arrays import Array
from skyloom.noise.modes.screen import leading_direction
from skyloom.noise.modes.windows import Band

MOST_MODES = 24
_MOST_STEPS, _SETTLED = 60, 0.02  # the second is a change of the deviance, for each detector
_PRIOR_COLUMNS = 6.0
_COST_A_PARAMETER = 5.0  # in deviance; the best mode of pure noise gains about 2
_WEAKEST = 0.3  # a mode must somewhere add this share to the noise in its direction
_ABSENT = 1e-4


class Factors(NamedTuple):
    """``couplings[detector, mode]`` is V, ``own[band, detector]`` D, and ``shared[band, mode]`` E.

    ``columns[band, detector]`` counts the values behind each D. ``deviance`` is -2 log likelihood.
    """

    couplings: Array
    own: Array
    shared: Array
    columns: Array
    deviance: float = np.inf

    @property
    def strengths(self) -> Array:
        """Each mode's power over that of the own noise in its direction, by band."""
        return self.shared * ((1 / self.own) @ self.couplings**2)


class FactorAnalysis:
    """A cell holds the columns of one band in which the same detectors are present."""

    def __init__(self, bands: Sequence[Band]) -> None:
        cells = []
        for number, band in enumerate(bands):
            packed = np.ascontiguousarray(np.packbits(band.present, axis=0).T)
            _, firsts, kinds = np.unique(
                packed.view(f"V{packed.shape[1]}")[:, 0], return_index=True, return_inverse=True
            )
            cells += [(number, band.present[:, at], band.values[:, kinds == kind]) for kind, at in enumerate(firsts)]
        self._band, self._present = np.array([cell[0] for cell in cells]), np.array([cell[1] for cell in cells])
        self._counts = np.array([cell[2].shape[1] for cell in cells], float)
        self._by_band = np.equal.outer(np.arange(len(bands)), self._band).astype(float)  # sums cells into bands
        detectors = self._present.shape[1]
        self._values = np.zeros((len(cells), detectors, min(detectors, int(self._counts.max()))))
        for place, (_, _, values) in enumerate(cells):
            # A triangular factor has the same cross-products in fewer columns.
            reduced = np.transpose(np.linalg.qr(values.T, "r")) if values.shape[1] > detectors else values
            self._values[place, :, : reduced.shape[1]] = reduced
        self._squares = np.einsum("cij,cij->ci", self._values, self._values)
        self._columns = self._by_band @ (self._present * self._counts[:, None])

    def fit(self, modes: int | None, most: int) -> Factors:
        """With that many modes, or else as many as the data ask for. The strongest comes first."""
        own = self._own(self._by_band @ self._squares)
        best = self._settled(Factors(np.zeros((own.shape[1], 0)), own, np.zeros((len(own), 0)), self._columns))
        while best.couplings.shape[1] < (most if modes is None else modes):
            more = self._settled(self._with_another_mode(best))
            worth = best.deviance - more.deviance > _COST_A_PARAMETER * sum(own.shape)
            if modes is None and not (worth and more.strengths.max(axis=0).min() > _WEAKEST):
                break
            best = more
        order = np.argsort(-np.log1p(best.strengths).sum(axis=0))
        couplings = best.couplings[:, order]
        scale = np.sqrt(np.mean(couplings**2, axis=0)).clip(1e-150) * np.where(couplings.sum(axis=0) < 0, -1, 1)
        return best._replace(couplings=couplings / scale, shared=best.shared[:, order] * scale**2)

    def _settled(self, model: Factors) -> Factors:
        for _ in range(_MOST_STEPS):
            before, model = model.deviance, self._step(model)
            if abs(before - model.deviance) < _SETTLED * len(model.couplings):
                break
        return model

    def _expected(self, model: Factors) -> tuple[Array, Array, Array, float]:
        """By cell: D^-1, the best estimate of the modes, and its covariance. Then the deviance."""
        inverse, rms = self._present / model.own[self._band], np.sqrt(model.shared[self._band])
        weighted, scales = model.couplings.T * inverse[:, None, :], rms[:, :, None] * rms[:, None, :]
        inner = np.eye(rms.shape[1]) + scales * (weighted @ model.couplings)
        core = scales * np.linalg.inv(inner)
        sums = weighted @ self._values
        modes = core @ sums
        logs = np.sum(self._columns * np.log(model.own)) + self._counts @ np.linalg.slogdet(inner)[1]
        return inverse, modes, core, float(logs + np.vdot(inverse, self._squares) - np.vdot(sums, modes))

    def _step(self, model: Factors) -> Factors:
        inverse, modes, core, deviance = self._expected(model)
        with_data = self._values @ modes.transpose(0, 2, 1)
        with_modes = modes @ modes.transpose(0, 2, 1) + self._counts[:, None, None] * core
        right = np.einsum("ci,cik->ik", inverse, with_data)
        couplings = np.linalg.solve(np.tensordot(inverse, with_modes, (0, 0)), right[:, :, None])[:, :, 0]
        left = self._squares + np.einsum("cik,ik->ci", couplings @ with_modes - 2 * with_data, couplings)
        own = self._own(self._by_band @ (self._present * np.maximum(left, 1e-14 * self._squares)))
        # MacKay's update divides by the share of a mode that is measured, and so reaches a weak one's power sooner.
        measured = self._counts[:, None] * (1 - np.einsum("ckk->ck", core) / model.shared[self._band])
        shared = self._by_band @ np.einsum("ckj,ckj->ck", modes, modes) / np.maximum(self._by_band @ measured, 1e-12)
        floor = _ABSENT / np.maximum((1 / own) @ couplings**2, 1e-150)
        return Factors(couplings, own, np.maximum(shared, floor), self._columns, deviance)

    def _own(self, squares: Array) -> Array:
        """D, drawn towards a spectrum of the same shape in all detectors where a band has few columns."""
        weights = self._columns * (squares > 0) + 1e-9
        logs = np.log(np.where(squares > 0, squares, squares.max() or 1) / np.maximum(self._columns, 1))
        levels = np.average(logs - np.average(logs, 1, weights)[:, None], 0, weights)
        usual = np.exp(levels + np.average(logs - levels, 1, weights)[:, None])
        return (squares + _PRIOR_COLUMNS * usual) / (self._columns + _PRIOR_COLUMNS)

    def _with_another_mode(self, model: Factors) -> Factors:
        """Along the direction in which the model leaves most, in the cell where that is surest."""
        inverse, modes, _, _ = self._expected(model)
        left = (self._values - model.couplings @ modes) * np.sqrt(inverse)[:, :, None]
        directions, squares = zip(*map(leading_direction, left), strict=True)
        variances = np.array(squares) * left.shape[2] / self._counts
        by_chance = (1 + np.sqrt(self._present.sum(axis=1) / self._counts)) ** 2
        cell = np.argmax(self._counts * (variances / by_chance - 1))
        coupling = directions[cell] * np.sqrt(model.own[self._band[cell]])
        along = np.einsum("ci,cij->cj", coupling * np.sqrt(inverse), left)
        norms = np.maximum(inverse @ coupling**2, 1e-150)
        strength = (self._by_band @ (np.sum(along**2, axis=1) / norms)) / (self._by_band @ self._counts) - 1
        shared = np.maximum(strength, 0.05) / np.maximum((1 / model.own) @ coupling**2, 1e-150)
        return Factors(np.c_[model.couplings, coupling], model.own, np.c_[model.shared, shared], self._columns)
