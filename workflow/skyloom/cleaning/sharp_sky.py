"""Find the places at which the raw data bend sharply in crossing after crossing. Only the sky does that."""

import numpy as np
from scipy.special import gammainc

from skyloom.core.arrays import Array, robust_rms
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.signal.gaps import bridged_signal
from skyloom.mapmaking.signal.pointing import Pointing
from skyloom.maps.pixels import with_neighbours

_BEND_SIGMAS = 5.0
_FEWEST_CROSSINGS, _BY_CHANCE = 3, 1e-4
_ROUNDS = 3


def sharp_pixels(pointing: Pointing, crossing_samples: float) -> Array:
    """The sorted NESTED pixels of such places, and their neighbours. ``pointing`` is nearest-pixel."""
    unknowns, team, lag = pointing.unknowns, pointing.team, max(1, round(crossing_samples / 2))

    def add(tile: Tile, counts: Array) -> None:
        padded = np.pad(bridged_signal(tile.chunk, tile), lag, "edge")
        bends = np.abs(padded[: -2 * lag] - 2 * padded[lag:-lag] + padded[2 * lag :])[tile.core]
        places = pointing.of(tile).places[tile.core]
        good = ~pointing.is_flagged(places)
        if good.any():
            pixels, bends = places[good] // pointing.stokes, bends[good]
            starts = np.flatnonzero(np.append(True, pixels[1:] != pixels[:-1]))
            # Where a pixel's step is all that bends, the largest bend of each crossing tells what is usual.
            largest = np.maximum.reduceat(bends, starts)
            sharp = largest > max(_BEND_SIGMAS * robust_rms(bends), 2 * robust_rms(largest))
            np.add.at(counts[:, 0], pixels[starts], 1.0)
            np.add.at(counts[:, 1], pixels[starts[sharp]], 1.0)

    counts = pointing.accumulate(add, (len(unknowns.pixels), 2))
    unknowns.sum_pixels(counts)
    crossings, sharp = counts.T
    found = np.zeros(len(sharp), bool)
    for _ in range(_ROUNDS):  # what is found must not count towards what chance brings
        total, by_chance = team.sum(counts[unknowns.owned_pixels & ~found].sum(axis=0))
        likelihood = gammainc(np.maximum(sharp, 1), crossings * by_chance / max(total, 1))
        found = (sharp >= _FEWEST_CROSSINGS) & (likelihood < _BY_CHANCE)
    return with_neighbours(pointing.nside, np.unique(np.concatenate(team.gather(unknowns.pixels[found]))))
