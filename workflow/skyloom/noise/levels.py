"""Noise that changes from chunk to chunk: each chunk's level, in a few bands, relative to its detector's spectrum.

A short chunk measures its lowest bands poorly. So a band keeps the level of the one above it, as far as the scatter
among all the chunks allows.
"""

from dataclasses import dataclass, replace

import numpy as np

from skyloom.core.arrays import Array, chi_square_sigmas
from skyloom.instrument.noise import NoiseModel, as_table
from skyloom.noise.periodogram import Periodogram

_BAND_FACTOR = 2.5
_FEWEST_MODES = 5
_SURE_SIGMAS = 4.5
_HARMLESS = 0.12  # in log power; weights that are off by this much add a third of a per cent to the noise
_NODES_A_BAND = 4


@dataclass(frozen=True)
class Levels:
    """``log_factors[chunk, band]`` on the power, for bands about ``log_hz``, which rises."""

    log_hz: Array
    log_factors: Array

    def factors(self, frequency_hz: Array) -> Array:
        """For frequencies of shape (chunks, any)."""
        pairs = zip(np.log(frequency_hz), self.log_factors, strict=True)
        return np.exp([np.interp(at, self.log_hz, factors) for at, factors in pairs])

    def evened(self, below: float) -> "Levels":
        """With one white level for all chunks whose factor on it is ``below`` this."""
        factors = self.log_factors.copy()
        if (quiet := np.exp(factors[:, -1]) < below).any():
            factors[quiet, -1] = np.median(factors[quiet, -1])
        return replace(self, log_factors=factors)

    def of_chunk(self, row: int, model: NoiseModel) -> NoiseModel:
        factors = self.log_factors[row]
        scaled = model.scaled(float(np.exp(factors[-1] / 2)))
        if not np.ptp(factors):
            return scaled
        grid = np.linspace(self.log_hz[0] - 1, self.log_hz[-1] + 1, _NODES_A_BAND * (len(factors) + 2))
        at_hz = np.union1d(np.exp(grid), [hz for hz, _ in model.table])
        shape = replace(model, net=1.0, roll_off=()).power(at_hz)
        shape *= np.exp(np.interp(np.log(at_hz), self.log_hz, factors - factors[-1]))
        return replace(scaled, table=as_table(at_hz, shape.clip(1)))


def chunk_levels(sums: Periodogram, model: NoiseModel) -> Levels | None:
    """``sums`` has a row for each chunk. None if they all share one spectrum."""
    if len(sums.modes) < 2:
        return None
    from scipy.special import digamma, polygamma  # slow to import

    pooled = sums.pooled()
    starts = _bands(pooled.frequency_hz, sums.modes)
    modes, free, log_hz, power = (
        np.add.reduceat(part, starts, axis=1)
        for part in (sums.modes, sums.free, sums.log_frequency, sums.power / model.power(sums.frequency_hz))
    )
    seen = (power > 0) & (modes > 0)
    half = np.where(seen, free, 1).clip(0.5) / 2
    observed = np.log(np.where(seen, power, 1) / np.where(seen, modes, 1)) - digamma(half) + np.log(half)
    variances = np.where(seen, polygamma(1, half), np.inf)
    factors, level, doubt = np.zeros(modes.shape), np.zeros(len(modes)), np.zeros(len(modes))
    for band in reversed(range(len(starts))):
        level, doubt = _updated(level, doubt, observed[:, band], variances[:, band])
        factors[:, band] = level
    return Levels(log_hz.sum(axis=0) / modes.sum(axis=0), factors) if factors.any() else None


def _bands(frequency_hz: Array, modes: Array) -> list[int]:
    """The first bin of each. The lowest takes what would be too few modes for the chunks that reach it."""
    used = np.flatnonzero(modes.any(axis=0))
    depth = np.floor(np.log(frequency_hz[used[-1]] / frequency_hz[used]) / np.log(_BAND_FACTOR))
    starts = used[np.flatnonzero(np.diff(depth, prepend=np.inf))]
    below = np.cumsum(modes, axis=1)
    return [0, *(int(start) for start in starts[1:] if np.median(below[:, start - 1]) >= _FEWEST_MODES)]


def _updated(level: Array, doubt: Array, observed: Array, variance: Array) -> tuple[Array, Array]:
    """One step of a Kalman filter from band to band, whose freedom is estimated from all the chunks."""
    seen = np.isfinite(variance)
    if seen.sum() < 2:
        return level, doubt
    change, noise = (observed - level)[seen], (variance + doubt)[seen]
    weights = 1 / (noise + max(change.var() - noise.mean(), 0))
    change -= weights @ change / weights.sum()
    weights = (noise + np.sort(noise)[len(noise) // 2]) ** -2.0
    freedom = max(weights @ (change**2 - noise) / weights.sum(), 0)
    # The logarithm of a few modes' power has a long tail downwards, so only a high outlier is believed at once.
    sigmas = change / np.sqrt(noise)
    scatters = chi_square_sigmas(np.mean(sigmas.clip(-3, None) ** 2), np.array(len(change) / 1.5)) > _SURE_SIGMAS
    lone = (np.abs(change) > 2 * _HARMLESS) & ((sigmas > _SURE_SIGMAS) | ((sigmas < -2 * _SURE_SIGMAS) & (noise < 0.1)))
    prior = (doubt[seen] + freedom) * (scatters and freedom > _HARMLESS**2)
    gain = np.where(lone, 1, prior / (prior + variance[seen]))
    level, doubt = level.copy(), doubt.copy()
    level[seen] += gain * change
    doubt[seen] = np.where(gain > 0, gain * variance[seen], doubt[seen])
    return level, doubt
