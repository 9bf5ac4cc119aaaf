"""Find glitches in a stream, by its residual from a fitted sky.

On sharp sources no map describes the data to within the noise. There a sample is judged only against the residuals of
the other crossings. On a bright, smooth sky it must stand out from those as well as from the noise.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from ducc0.healpix import Healpix_Base
from scipy.ndimage import binary_propagation, maximum_filter1d, median_filter, minimum_filter1d

from skyloom.cleaning.events import Event
from skyloom.cleaning.misfit import Misfit
from skyloom.cleaning.pursuit import SURE_SIGMAS, pursue
from skyloom.cleaning.stuck import coarse_step
from skyloom.cleaning.witnesses import Sighting, unless_the_sky_did_it
from skyloom.core.arrays import Array, positions_in, robust_rms
from skyloom.instrument.lag import lagged
from skyloom.mapmaking.search import Fit
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.signal.gaps import bridged_signal
from skyloom.mapmaking.signal.pointing import Pointing
from skyloom.simulation.seeds import generator
from skyloom.streams.model import Stream

_MARGIN_SAMPLES = 1024  # of a tile's overlaps, so that an event at its end is seen from both sides
_FEWEST_SAMPLES = 32
_STEEP = 3.0  # times the map's usual change along the scan
# On a source a glitch has strong echoes. So it goes on suspicion at first, and must stand out once they are gone.
_SUSPECT, _GUILTY = 1.2, 3.0
_SHOWN_SAMPLES = 100
_FAR_BELOW = 3.0  # the sky's misfit is that far below the map's change nearby; a glitch's echoes are not
_DOUBTFUL_SHARE = 0.1  # of what would be flagged; if the sky could explain less, its misfit is not worth a pass


class _Stretch(NamedTuple):
    """A tile and its margins, from sample ``first`` of its chunk on. ``residual`` is bridged where ``missing``."""

    first: int
    residual: Array
    sky: Array
    missing: Array
    pixels: Array


class Judge:
    """``pointing`` is of the ``recorded`` stream, less any lag. The fits are of one from which glitches may be gone.

    ``apart`` gave the samples on sharp sources unknowns of their own, and ``whole`` did not.
    """

    def __init__(self, recorded: Stream, pointing: Pointing, apart: Fit, whole: Fit, crossing_samples: float) -> None:
        self._recorded = recorded
        self._pointing, self._equations, self._crossing_samples = pointing, apart.maker.equations, crossing_samples
        self._sources = apart.maker.pointing.sources
        self._apart = apart.transferred(pointing)
        self._whole = self._apart if whole is apart else whole.transferred(pointing)
        self._window = 2 * int(np.ceil(2 * crossing_samples)) + 1  # two crossings to each side

    def glitches(self, dropped: Collection[str], first_round: bool) -> list[Sighting]:
        pointing, team = self._pointing, self._pointing.team
        tiles = [tile for tile in pointing.tiles if not tile.chunk.circles and tile.chunk.detector not in dropped]
        allowed = self._usual_on_sources(tiles) * (_SUSPECT if first_round else _GUILTY)

        def search(tiles: list[Tile], misfit: Misfit | None) -> tuple[list[Sighting], list[Tile]]:
            """The glitches of all ranks, and this rank's tiles in which anything was seen."""
            with team.together():
                mine = team.map(lambda tile: self._sightings(tile, allowed, misfit), tiles)
            sightings = [seen for share in team.gather(mine) for of_tile in share for seen in of_tile]
            eventful = [tile for tile, of_tile in zip(tiles, mine, strict=True) if of_tile]
            return unless_the_sky_did_it(sightings, self._equations, 5 * self._crossing_samples), eventful

        found, eventful = search(tiles, None)
        lengths = np.array([seen.event.stop - seen.event.start for seen in found])
        if lengths @ [seen.below_sky for seen in found] > _DOUBTFUL_SHARE * lengths.sum():
            found, _ = search(eventful, Misfit(pointing, tiles, self._off_sources, self._crossing_samples))
        return found

    def _stretch(self, tile: Tile, x: Array, off_sources: bool) -> _Stretch:
        pointing, rows = self._pointing, self._pointing.of(tile)
        first, last = max(tile.span[0], tile.start - _MARGIN_SAMPLES), min(tile.span[1], tile.stop + _MARGIN_SAMPLES)
        part = slice(first - tile.start + tile.half, last - tile.start + tile.half)
        residual, places = (bridged_signal(tile.chunk, tile) - rows.samples(x))[part], rows.places[part]
        flagged = pointing.is_flagged(places)
        pixels = np.where(flagged, -1, pointing.unknowns.pixels[places * ~flagged // pointing.stokes])
        missing = flagged | np.isnan(residual) | (off_sources and positions_in(self._sources, pixels) >= 0)
        if missing.any() and not missing.all():
            residual[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), residual[~missing])
        if tau_s := tile.chunk.undone_time_constant_s:  # the flags are for the samples as recorded
            residual = lagged(residual, tau_s * tile.chunk.sample_rate_hz)
        return _Stretch(first, residual, rows.without_templates().samples(x)[part], missing, pixels)

    def _off_sources(self, tile: Tile) -> tuple[Array, Array]:
        """A tile's residual, and its pixels, which are -1 where samples are missing."""
        first, residual, _, missing, pixels = self._stretch(tile, self._apart, True)
        own = slice(tile.start - first, tile.stop - first)
        return residual[own], np.where(missing, -1, pixels)[own]

    def _on_sources(self, tile: Tile) -> tuple[Array, Array, Array]:
        """Samples on sources: their places in the stretch, their pixels' indices, and their residual less its drift."""
        _, residual, _, missing, pixels = self._stretch(tile, self._whole, False)
        indices = np.where(missing, -1, positions_in(self._sources, pixels))
        chosen = np.flatnonzero(indices >= 0)
        drift = median_filter(residual, 4 * self._window + 1, mode="mirror") if chosen.size else residual
        return chosen, indices[chosen], (residual - drift)[chosen]

    def _usual_on_sources(self, tiles: list[Tile]) -> Array:
        """For each source pixel, about the largest residual of the other crossings of it and its neighbours."""
        team, (powers, most) = self._pointing.team, np.zeros((2, len(self._sources) + 1))
        if not self._sources.size:
            return most[:0]
        with team.together():
            for chosen, indices, residual in team.map(self._on_sources, tiles):
                starts = np.flatnonzero((np.diff(indices, prepend=-1) != 0) | (np.diff(chosen, prepend=-2) > 1))
                largest = np.maximum.reduceat(residual**4, starts)  # the fourth root of their sum is near their maximum
                np.add.at(powers, indices[starts], largest)
                np.maximum.at(most, indices[starts], largest)
        others = (team.sum(powers) - np.max(team.gather(most), axis=0)).clip(0)  # the largest may be the glitch
        around = positions_in(self._sources, Healpix_Base(self._pointing.nside, "NEST").neighbors(self._sources))
        return (others[:-1] + others[around].sum(axis=1)) ** 0.25

    def _sightings(self, tile: Tile, allowed: Array, misfit: Misfit | None) -> list[Sighting]:
        stretch = self._stretch(tile, self._apart, True)
        first, residual, sky, missing, pixels = stretch
        if np.count_nonzero(~missing) < _FEWEST_SAMPLES:
            return []
        step = coarse_step(self._recorded.chunks[tile.chunk_index], tile.start, tile.stop)
        found = pursue(_dithered(residual, tile, step), missing, misfit.along(pixels) if misfit else None)
        if allowed.size:
            chosen, indices, rough = self._on_sources(tile)
            noise = robust_rms(np.diff(residual[~missing])) or 1.0
            excess = np.abs(rough) / (allowed[indices] + SURE_SIGMAS * noise)
            beyond = binary_propagation(excess > 1, mask=excess > 0.3) if chosen.size else chosen
            found.sigmas[chosen[beyond]] = np.abs(rough[beyond]) / noise
            residual[chosen[beyond]] += rough[beyond]
        events = [event for event in found.events(missing) if tile.start <= first + event[0] < tile.stop]
        if not events:
            return []
        contrast = maximum_filter1d(np.where(missing, -np.inf, sky), self._window)
        contrast -= minimum_filter1d(np.where(missing, np.inf, sky), self._window)
        steep = _STEEP * np.median(contrast[~missing])
        return [_sighting(tile, stretch, contrast, steep, Event(tile.chunk_index, *event)) for event in events]


def _dithered(residual: Array, tile: Tile, step: float) -> Array:
    """Where a converter's step is far above the noise, each change of level would pass for a glitch. Blur it."""
    if not step:
        return residual
    return residual + generator("dither", tile.chunk_index, tile.start).normal(0, step / 2, len(residual))


def _sighting(tile: Tile, stretch: _Stretch, contrast: Array, steep: float, event: Event) -> Sighting:
    """``contrast`` is the map's change around each sample. ``event`` counts samples from the start of the stretch."""
    first, residual, _, _, pixels = stretch
    lo, hi = max(event.start - 1, 0), event.stop + 1
    around, seen = residual[lo:hi], pixels[lo:hi] >= 0
    peak = lo + int(np.argmax(np.where(seen, np.abs(around - (around[0] + around[-1]) / 2), -1)))
    shown = slice(max(lo - _SHOWN_SAMPLES, 0), min(hi, lo + 8 * _SHOWN_SAMPLES) + _SHOWN_SAMPLES)
    chunk, size = tile.chunk, float(np.abs(np.diff(around)).max())
    clock, zero = (tile.chunk_index + 1, 0.0) if chunk.start_s is None else (0, chunk.start_s * chunk.sample_rate_hz)
    return Sighting(
        event=event._replace(start=int(first + event.start), stop=int(first + event.stop)),
        size=size,
        pixel=int(pixels[peak]),
        pixels=np.unique(pixels[lo:hi][seen]),
        clock=(clock, zero + first + peak),
        on_slope=bool(contrast[peak] > size and contrast[peak] >= steep),
        below_sky=bool(contrast[peak] > _FAR_BELOW * size),
        shown_from=int(first + shown.start),
        shown=residual[shown].astype(np.float32),
    )
