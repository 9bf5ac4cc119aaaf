"""Weigh pixels by 1 / (their noise variance + a constant), and choose that constant.

Zero gives inverse-variance weights, which are best where noise dominates. Infinity gives uniform ones, which are best
where the sky does.
"""

from collections.abc import Sequence

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.parallel import log
from skyloom.maps.skymap import SkyMap
from skyloom.spectra.footprint import Footprint
from skyloom.spectra.harmonics import multipoles
from skyloom.spectra.rings import Rings
from skyloom.spectra.settings import Weights
from skyloom.spectra.weighting import Weighting
from skyloom.spectra.windows import beam_window

_CONSTANTS = (np.inf, 1000, 30, 5, 1, 0)  # those that `auto` tries, in units of the median variance
_SHARPEST_EDGE = 0.3  # of the largest weight; a taper three pixels wide just passes
_SMOOTHING_PIXELS = 5


def noise_variance(covariance: Array) -> Array:
    """Of I, and for IQU also the mean of those of Q and U, from a map's covariance columns."""
    if len(covariance) == 1:
        return covariance
    ii, _, _, qq, _, uu = covariance
    return np.array([ii, (qq + uu) / 2])


def variance_of_mean(maps: Sequence[SkyMap], factors: Sequence[float], area: Footprint, kind: Weights) -> Array | None:
    """``factors`` bring the maps to one unit. None stands for uniform weights."""
    if kind == "uniform":
        return None
    parts = []
    for sky, factor in zip(maps, factors, strict=True):
        variance = noise_variance(area.take(sky, "covariance")) if "covariance" in sky.columns else np.zeros(1)
        if not np.all((variance > 0) & np.isfinite(variance)):
            problem = f"{sky.source}: the columns HITS and II_COV are missing, or a variance is not above zero"
            if kind != "auto":
                raise Refusal(f"{problem}; use a map that `skyloom map` made, or uniform 'weights'")
            log.warning("%s, so the weights are uniform", problem)
            return None
        parts.append(variance * factor**2)
    rows = min(map(len, parts))
    return np.sum([part[:rows] for part in parts], axis=0) / len(parts) ** 2


def check_purity(area: Footprint, polarised: bool, source: str) -> None:
    if not polarised:
        raise Refusal(f"{source}: has no Q and U, so 'pure_b' has nothing to act on; leave it out")
    if len(edge := area.edge[0]) and np.median(area.weights[edge]) > _SHARPEST_EDGE * area.weights.max():
        least_deg = 4 * np.degrees(np.sqrt(np.pi / 3)) / area.nside
        raise Refusal(f"{source}: 'pure_b' needs smooth edges; set 'apodise_deg' to at least {least_deg:.2g}")


class Candidates:
    """The weights of T, or of T, E and B, for any constant."""

    def __init__(self, rings: Rings, area: Footprint, variance: Array, pure_b: bool) -> None:
        self._rings, self._pure_b = rings, pure_b
        self._variance = variance[[0] if len(variance) == 1 else [0, 1, 1]]  # E and B share the polarised row
        self._masks = area.masks(len(self._variance), pure_b)
        self._relative = self._variance / np.median(self._variance, axis=1, keepdims=True)
        if pure_b:
            self._relative[2] = self._smoothed(self._relative[2])

    def _smoothed(self, variance: Array) -> Array:
        """Pure modes differentiate the weights. Smoothing the variance, not its inverse, keeps a bad pixel down."""
        rings, lmax = self._rings, 2 * self._rings.nside
        fwhm_arcmin = _SMOOTHING_PIXELS * 60 * np.degrees(rings.pixel_sr**0.5)
        beam = beam_window(fwhm_arcmin, lmax)[0, multipoles(lmax)]
        total, cover = (
            rings.synthesise(rings.analyse(row, lmax, iterations=3) * beam, lmax)[0]
            for row in (variance, np.ones_like(variance))
        )
        return np.maximum(total / cover, variance.min())

    def weights(self, constant: float) -> Array:
        factor = np.ones_like(self._relative) if np.isinf(constant) else 1 / (self._relative + constant)
        weights = self._masks * factor
        # The same mean square in each row, so that EE and BB count alike when they are solved for together.
        return weights * np.sqrt(np.mean(self._masks[0] ** 2) / np.mean(weights**2, axis=1, keepdims=True))

    def best(self, values: Array, binning: Array) -> Array:
        """For each field, those that promise the least product of its bands' variances."""
        if np.ptp(self._relative, axis=1).max() < 1e-6:
            return self.weights(np.inf)
        costs = np.array([self._costs(self.weights(constant), values, binning) for constant in _CONSTANTS])
        return np.array([self.weights(_CONSTANTS[i])[field] for field, i in enumerate(costs.argmin(axis=0))])

    def _costs(self, weights: Array, values: Array, binning: Array) -> list[float]:
        """A band's variance goes as the sum over pixels of w^4 (S + N)^2, at a fixed sum of w^2.

        N is a pixel's white noise power. S is all else that the map shows in the band under these weights: the sky,
        correlated noise, and what the weights themselves scatter into it.
        """
        rings, costs = self._rings, []
        pseudo = Weighting(rings, weights, self._pure_b).pseudo_spectra(values, None, binning.shape[1] - 1)
        for weight, noise, power in zip(weights, self._variance * rings.pixel_sr, pseudo, strict=False):
            share = weight**2 / np.sum(weight**2)
            rest = np.maximum(binning @ power * 4 * np.pi / (np.sum(weight**2) * rings.pixel_sr) - share @ noise, 0)
            variances = rest**2 * (share @ share) + 2 * rest * (share**2 @ noise) + share**2 @ noise**2
            costs.append(float(np.log(variances).sum()))
        return costs
