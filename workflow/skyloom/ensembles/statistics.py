"""From an ensemble's band powers, of shape (realisations, spectra, bands), to corrections and probabilities."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from skyloom.core.arrays import Array

# EE is swamped by leakage where its ratio exceeds the plausible transfer by this factor, and by this many sigmas more.
_SWAMPED_FACTOR, _SWAMPED_SIGMAS = 1.5, 3


@dataclass(frozen=True)
class Calibration:
    """The estimate is (measured - noise_bias - leakage) / transfer. ``covariance`` is that of one estimate.

    ``swamped`` marks the bands in which leakage hides the transfer of EE.
    """

    noise_bias: Array
    leakage: Array
    transfer: Array
    covariance: Array
    swamped: Array

    def debias(self, measured: Array) -> Array:
        return (measured - self.noise_bias - self.leakage) / self.transfer

    @property
    def errors(self) -> Array:
        return np.sqrt(np.einsum("xbxb->xb", self.covariance))


def calibrate(spectra: Mapping[str, Array], expected: Array | None) -> Calibration:
    """``expected`` is what a perfect map-maker would give for the signal. A kind that is absent corrects nothing."""
    fullest = next(spectra[kind] for kind in ("sum", "noise", "signal") if kind in spectra)
    count, *shape = fullest.shape
    noise_bias = spectra["noise"].mean(axis=0) if "noise" in spectra else np.zeros(shape)
    transfer, leakage, swamped = np.ones(shape), np.zeros(shape), np.zeros(shape[1], bool)
    if expected is not None:
        signal = spectra["signal"].mean(axis=0)
        # A ratio is stable only for TT and EE. The other spectra borrow from those two, and the rest is subtracted.
        ratios = np.divide(signal, expected, out=np.ones(shape), where=(expected > 0) & (signal > 0))
        tt = ee = ratios[0]
        if len(ratios) > 1:
            # Mapping amplifies E no more than T. An excess has leaked from I, so it is subtracted and not divided by.
            plausible = np.maximum(tt, 1)
            least = signal[1] - _SWAMPED_SIGMAS * spectra["signal"][:, 1].std(axis=0, ddof=1) / np.sqrt(count)
            swamped = (expected[1] > 0) & (least > _SWAMPED_FACTOR * plausible * expected[1])
            ee = np.where(swamped, plausible, ratios[1])
        transfer = np.array([tt, ee, ee, np.sqrt(tt * ee), np.sqrt(tt * ee), ee])[: len(ratios)]  # TT EE BB TE TB EB
        leakage = signal - transfer * expected
    estimates = (fullest / transfer).reshape(count, -1)
    # The corrections are means of ``count`` realisations, so they add their own error.
    covariance = np.cov(estimates, rowvar=False) * (1 + 1 / count)
    return Calibration(noise_bias, leakage, transfer, covariance.reshape(*shape, *shape), swamped)


def pooled_chi_square(measured: Array, simulated: Array) -> Array:
    """Each spectrum's chi-square; the first row is the data's, and the others are the realisations'.

    All are treated alike, so the data's rank is a probability without Gaussian bands or an inverse covariance.
    """
    pool = np.concatenate([measured[None], simulated])
    deviations = pool - pool.mean(axis=0)
    return (deviations**2 / np.maximum(deviations.var(axis=0, ddof=1), np.finfo(float).tiny)).sum(axis=2)
