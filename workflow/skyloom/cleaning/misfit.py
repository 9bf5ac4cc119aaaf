"""How far the fitted sky misses the data at each place, in crossing after crossing.

Interpolation errs in proportion to the sky's curvature, and so do beams that are not round. On a bright sky that is far
above the noise, and confined to a part of each scan, so it looks like interference. But it shows in every crossing.
"""

from collections.abc import Callable, Sequence

import numpy as np
from ducc0.healpix import Healpix_Base
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from skyloom.core.arrays import Array, positions_in
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.signal.pointing import Pointing

# The geometric mean of a Gaussian value's size, over its rms; and the scatter of that size's logarithm.
_GEOMETRIC, _LOG_SCATTER = 0.53, 1.11
_QUIET_SAMPLES, _QUIET_SHARE = 32, 0.2
_BY_CHANCE = 1.3  # the quiet stretches of pure noise lie this far below the rest
_SURE_SIGMAS = 2.0
_LAGS = (1, 4)  # in half crossings: interpolation errs within a pixel, and a beam over several


class Misfit:
    """``residuals`` gives a tile's residual, and each sample's NESTED pixel or else -1. All ranks must build this.

    The residual's second differences are averaged in the logarithm, so that a glitch in one crossing hardly counts.
    """

    def __init__(
        self,
        pointing: Pointing,
        tiles: Sequence[Tile],
        residuals: Callable[[Tile], tuple[Array, Array]],
        crossing_samples: float,
    ) -> None:
        unknowns, searched = pointing.unknowns, set(tiles)
        self._grid = Healpix_Base(pointing.nside, "NEST")
        self._lags = [round(max(1, crossing_samples / 2) * lag) for lag in _LAGS]

        def add(tile: Tile, sums: Array) -> None:
            """For each pixel and lag: the count, the log bends, and the log bend of their tiles' quiet stretches."""
            if tile not in searched:
                return
            residual, seen = residuals(tile)
            for number, lag in enumerate(self._lags):
                log_bends, pixels = _log_bends(residual, seen, lag)
                if log_bends.size:
                    quiet = np.quantile(uniform_filter1d(log_bends, _QUIET_SAMPLES), _QUIET_SHARE)
                    places = unknowns.places_of(pixels)
                    for column, values in enumerate((1.0, log_bends, quiet), 3 * number):
                        np.add.at(sums[:, column], places, values)

        sums = pointing.accumulate(add, (len(unknowns.pixels), 3 * len(_LAGS)))
        unknowns.sum_pixels(sums)
        own = unknowns.owned_pixels & sums.any(axis=1)
        pixels, sums = map(np.concatenate, zip(*pointing.team.gather((unknowns.pixels[own], sums[own])), strict=True))
        order = np.argsort(pixels)
        self._pixels = pixels[order]
        self._sums = np.pad(sums[order], ((0, 1), (0, 0))).reshape(-1, len(_LAGS), 3)  # the last row is for no pixel

    def along(self, pixels: Array) -> Array:
        """Its rms at each of a scan's samples, from the pixel and its neighbours. Zero where noise explains it."""
        crossed, which = np.unique(pixels, return_inverse=True)
        around = np.column_stack([crossed, self._grid.neighbors(crossed.clip(0).astype(np.int64))])
        count, bends, quiet = self._sums[positions_in(self._pixels, around)].sum(axis=1).T
        count = np.maximum(count, 1)
        noise = _BY_CHANCE * np.exp(quiet / count + _SURE_SIGMAS * _LOG_SCATTER / np.sqrt(count))
        excess = np.sqrt((np.exp(2 * bends / count) - noise**2).clip(0)) * (crossed >= 0)
        nearby = [maximum_filter1d(own[which], 4 * lag + 1) for own, lag in zip(excess, self._lags, strict=True)]
        # A second difference is about twice the size of what it is taken of.
        return np.max(nearby, axis=0) / (2 * _GEOMETRIC)


def _log_bends(residual: Array, pixels: Array, lag: int) -> tuple[Array, Array]:
    """The logarithm of each second difference that is among good samples, and its pixel."""
    before, middle, after = slice(None, -2 * lag), slice(lag, -lag), slice(2 * lag, None)
    bends = np.abs(residual[before] - 2 * residual[middle] + residual[after])
    good = (pixels[before] >= 0) & (pixels[middle] >= 0) & (pixels[after] >= 0) & (bends > 0)
    return np.log(bends[good]), pixels[middle][good]
