"""Find the places at which the raw data bend sharply in crossing after crossing. Only the sky does that."""

import numpy as np
from scipy.special import gammainc

from skyloom.core.arrays import Array, robust_rms
from skyloom.core.compiled import kernel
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
        signal, places = bridged_signal(tile.chunk, tile), pointing.of(tile).places[tile.core]
        bends, pixels, largest = _bends(np.pad(signal, lag, "edge")[tile.half :], lag, places, unknowns.gaps.start)
        # Where a pixel's step is all that bends, the largest bend of each crossing tells what is usual.
        sharp = largest > max(_BEND_SIGMAS * robust_rms(bends), 2 * robust_rms(largest))
        _count(counts, pixels // pointing.stokes, sharp)

    counts = pointing.accumulate(add, (len(unknowns.pixels), 2))
    unknowns.sum_pixels(counts)
    crossings, sharp = counts.T
    found = np.zeros(len(sharp), bool)
    for _ in range(_ROUNDS):  # what is found must not count towards what chance brings
        total, by_chance = team.sum(counts[unknowns.owned_pixels & ~found].sum(axis=0))
        often = sharp >= _FEWEST_CROSSINGS
        found[often] = gammainc(sharp[often], crossings[often] * by_chance / max(total, 1)) < _BY_CHANCE
    return with_neighbours(pointing.nside, np.unique(np.concatenate(team.gather(unknowns.pixels[found]))))


@kernel
def _bends(padded: Array, lag: int, places: Array, first_gap: int) -> tuple[Array, Array, Array]:
    """The size of each good sample's second difference; then the place of each crossing, and its largest."""
    bends, largest, crossed = np.empty(places.size), np.zeros(places.size), np.empty(places.size, np.uint32)
    samples = crossings = 0
    for i in range(places.size):
        if places[i] < first_gap:
            bend = bends[samples] = abs(padded[i] - 2 * padded[i + lag] + padded[i + 2 * lag])
            samples += 1
            crossings += crossings == 0 or places[i] != crossed[crossings - 1]
            crossed[crossings - 1], largest[crossings - 1] = places[i], max(largest[crossings - 1], bend)
    return bends[:samples], crossed[:crossings], largest[:crossings]


@kernel
def _count(counts: Array, pixels: Array, sharp: Array) -> None:
    for i in range(pixels.size):
        counts[pixels[i], 0] += 1
        counts[pixels[i], 1] += sharp[i]
