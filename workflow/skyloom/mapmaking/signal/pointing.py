"""The pointing matrix P of d = P m + n, for this rank's tiles."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from skyloom.core.arrays import Array, positions_in, sorted_distinct
from skyloom.core.compiled import kernel
from skyloom.core.parallel import Team
from skyloom.mapmaking.sharing.bundles import Bundle
from skyloom.mapmaking.sharing.tiling import Tile, shared_out
from skyloom.mapmaking.sharing.unknowns import Unknowns, submap_corners
from skyloom.mapmaking.signal.form import Form
from skyloom.mapmaking.signal.nearest import NearestColumns
from skyloom.mapmaking.signal.response import response_of, tangents_of
from skyloom.mapmaking.signal.templates import TemplateColumns, Templates
from skyloom.mapmaking.signal.tile_pointing import TilePointing

_SUBMAP_SHIFT = 8  # a submap is 2**8 NESTED pixels, a square of 16 by 16; pixel >> shift is a pixel's submap
_SAMPLE_BITS = 36  # a flagged sample's key is its chunk's index, then this many bits of its own
_INTENSITY_ONLY = np.zeros((0, 2), np.float32)
_LEAST_ANCHORED = 0.1  # the share of a stretch that must lie off sources

_Segment = tuple[int, tuple[int, int]]  # a chunk's index, and a start and stop in it


class _Packed(NamedTuple):
    """A TilePointing as it is kept."""

    places: Array
    tangents: Array
    of_form: Any
    templates: TemplateColumns | None
    on_sources: Array  # two rows: the positions of such samples, and their pixels


class Pointing:
    """Each flagged sample points at an unknown of its own, which equals deleting its row.

    So does each sample in the NESTED pixels ``sources``: what the form cannot describe then spreads no stripes.

    Tiles are kept in memory up to ``budget_bytes``; the others are read again in every pass.
    """

    def __init__(
        self,
        team: Team,
        tiles: Sequence[Tile],
        nside: int,
        stokes: int,
        form: Form,
        templates: Templates,
        budget_bytes: float,
        sources: Array,
    ) -> None:
        self.team, self.tiles, self.nside, self.stokes, self.templates = team, tiles, nside, stokes, templates
        self.form, self.sources = form, sources
        self._unanchored: set[_Segment] = set()
        self.shares = shared_out(tiles, team.threads)
        self._shift = min(_SUBMAP_SHIFT, 2 * (nside.bit_length() - 1))
        self._budget_bytes, self._samples = budget_bytes, sum(map(len, tiles))
        self.sample_bytes = (4 if stokes == 1 else 8) + form.bytes_a_sample + 12 * templates.per_sample
        kept = _tiles_that_fit(tiles, self.sample_bytes, budget_bytes)
        seen = np.zeros(12 * nside**2 >> self._shift, bool)  # by submap
        loaded: dict[Tile, _Packed] = {}

        gap_keys: dict[Tile, Array] = {}

        def survey(tile: Tile) -> None:
            pointing = self._read(tile)
            _mark_submaps(seen, pointing.places, self._shift)
            seen[pointing.on_sources[1] >> self._shift] = True
            if tile in kept:
                loaded[tile] = pointing
            gap_keys[tile] = self._gap_keys(tile, pointing.places)[1]
            if sources.size:
                anchors[tile] = np.count_nonzero(pointing.places[tile.core] >= 0) / (tile.segment[1] - tile.segment[0])

        anchors: dict[Tile, float] = {}
        with team.together():
            team.map(survey, tiles, "reading pointing")
        if sources.size:
            self._unanchored = _unanchored(team, anchors)
            with team.together():
                team.map(survey, [tile for tile in tiles if (tile.chunk_index, tile.segment) in self._unanchored])
        # The pixels at a submap's four corners touch every submap that any of its pixels touch.
        reached = form.reached(nside, submap_corners(np.flatnonzero(seen), self._shift))
        seen[reached >> self._shift] = True
        keys = sorted_distinct(np.concatenate([np.zeros(0, int), *gap_keys.values()]))
        self.unknowns = Unknowns(
            team, np.flatnonzero(seen), self._shift, stokes, keys, len(templates.labels), form.shared_unknowns
        )
        form.bind(nside, self.unknowns)
        # For each submap of the sky that this rank holds, the index of its first pixel among this rank's.
        self._submap_starts = (np.cumsum(seen, dtype=np.int32) - 1) << self._shift
        self._cache = dict(team.map(lambda tile: (tile, self._localised(tile, loaded[tile])), list(loaded)))

    def of(self, tile: Tile) -> TilePointing:
        packed, response = self._unpacked(tile)
        if response.size and packed.on_sources.size:
            response[packed.on_sources[0]] = 0
        sky = self.form.columns(packed.places, response, packed.of_form)
        return TilePointing(packed.places, response, sky, [packed.templates] if packed.templates else [])

    def of_bundle(self, bundle: Bundle) -> TilePointing:
        parts, packed = [self.of(tile) for tile in bundle.tiles], [self._unpacked(tile)[0] for tile in bundle.tiles]
        places, response = (np.concatenate([part[field] for part in parts]) for field in (0, 1))
        sky = self.form.columns(places, response, self.form.joined([part.of_form for part in packed]))
        templates = [part.templates for part in packed if part.templates]
        return TilePointing(places, response, sky, [TemplateColumns.joined(templates)] if templates else [])

    def binning(self, tile: Tile) -> TilePointing:
        """The paper's P, whatever the form: every good sample, on a source or not, in the pixel that it falls in."""
        packed, response = self._unpacked(tile)
        places = packed.places
        if packed.on_sources.size:
            places = places.copy()
            places[packed.on_sources[0]] = self.unknowns.places_of(packed.on_sources[1]) * self.stokes
        return TilePointing(places, response, [NearestColumns(places, response)], [])

    @property
    def solves_for_pixels(self) -> bool:
        """Whether the sky's unknowns are the map itself."""
        return self.form.is_pixelised and not self.sources.size

    def _unpacked(self, tile: Tile) -> tuple[_Packed, Array]:
        packed = self._cache.get(tile) or self._localised(tile, self._read(tile))
        if not packed.tangents.size:
            return packed, _INTENSITY_ONLY
        return packed, response_of(packed.tangents, float(tile.chunk.pol_efficiency))

    def is_flagged(self, index: Array) -> Array:
        """Of places among the unknowns. Those of flagged samples come after all of the sky's."""
        return index >= self.unknowns.gaps.start

    @property
    def streamed_samples(self) -> int:
        return self._samples - sum(map(len, self._cache))

    def has_room(self, bytes_a_sample: float, *, by_streaming: bool = False) -> bool:
        """Whether every rank can keep this much more, if need be in place of pointing. All ranks must ask together."""
        held = 0 if by_streaming else self.sample_bytes * sum(tile.padded_length for tile in self._cache)
        return all(self.team.gather(held + bytes_a_sample * self._samples <= self._budget_bytes))

    def make_room(self, bytes_a_sample: float) -> None:
        left_bytes = max(0.0, self._budget_bytes - bytes_a_sample * max(1, self._samples))
        kept = _tiles_that_fit(list(self._cache), self.sample_bytes, left_bytes)
        self._cache = {tile: self._cache[tile] for tile in self._cache if tile in kept}

    @property
    def some_tiles(self) -> Sequence[Tile]:
        """About eight, evenly spread, to judge the scan by."""
        return self.tiles[:: max(1, len(self.tiles) // 8)]

    def samples_per_crossing(self, tiles: Sequence[Tile]) -> float:
        """How long the scan stays in one pixel. All ranks must ask together."""
        sums = np.zeros(2)
        for tile in tiles:
            index = self.binning(tile).places
            index = index[~self.is_flagged(index)]
            sums += len(index), int(np.count_nonzero(np.diff(index))) + 1
        samples, crossings = self.team.sum(sums)
        return max(1.0, samples / crossings)

    def accumulate(self, add: Callable[[Tile, Array], None], shape: int | tuple[int, ...]) -> Array:
        """Sum what ``add(tile, out)`` gives over this rank's tiles, each thread into an array of its own."""

        def add_all(tiles: Sequence[Tile], out: Array) -> None:
            for tile in tiles:
                add(tile, out)

        return self.accumulate_shares(add_all, shape)

    def accumulate_shares(
        self, add: Callable[[Any, Array], None], shape: int | tuple[int, ...], shares: Sequence[Any] = ()
    ) -> Array:
        """The same for an ``add`` that takes all of a thread's tiles at once, or its entry in ``shares``."""

        def run(tiles: Sequence[Tile]) -> Array:
            out = np.zeros(shape)
            add(tiles, out)
            return out

        with self.team.together():
            total, *others = self.team.map(run, shares or self.shares)

        def add_others(part: slice) -> None:
            for other in others:
                total[part] += other[part]

        self.team.in_slices(add_others, len(total))
        return total

    def _read(self, tile: Tile) -> _Packed:
        """With sky pixel numbers in ``places``, and -1 where flagged."""
        chunk, (start, stop) = tile.chunk, tile.span
        bad = chunk.bad(start, stop)
        angles = chunk.angles(start, stop, bad, self.stokes == 3)
        pixels, of_form = self.form.locate(tile, self.nside, angles, bad)
        if bad is not None:
            pixels[bad] = -1
        tangents = np.zeros(0, np.float32)
        if angles.psi is not None:
            tangents = tangents_of(np.ascontiguousarray(angles.psi))
            if bad is not None:
                tangents[bad] = np.nan
            tangents = tile.mirrored(tangents)
        pixels = tile.mirrored(pixels)
        positions = self._on_sources(tile, pixels)
        on_sources = np.array([positions, pixels[positions]])
        pixels[positions] = -1
        return _Packed(pixels, tangents, of_form, self.templates.columns(tile, bad), on_sources)

    def _on_sources(self, tile: Tile, pixels: Array) -> Array:
        if not self.sources.size or (tile.chunk_index, tile.segment) in self._unanchored:
            return np.zeros(0, int)
        inside = positions_in(self.sources, pixels) >= 0
        if tile.chunk.circles:  # each has an offset of its own
            anchored = np.mean((~inside & (pixels >= 0)).reshape(tile.rows, -1), axis=1) >= _LEAST_ANCHORED
            inside &= np.repeat(anchored, tile.step)
        return np.flatnonzero(inside)

    def _gap_keys(self, tile: Tile, pixels: Array) -> tuple[Array, Array]:
        """The positions of a tile's flagged samples, and a key for each that all tiles and ranks agree on."""
        places = np.flatnonzero(pixels < 0) if tile.chunk.flags is not None or self.sources.size else np.zeros(0, int)
        if not places.size:
            return places, places
        mirrors = tile.span != (tile.start - tile.half, tile.stop + tile.half)
        samples = tile.mirrored(np.arange(*tile.span))[places] if mirrors else tile.span[0] + places
        return places, (tile.chunk_index << _SAMPLE_BITS) + samples

    def _localised(self, tile: Tile, pointing: _Packed) -> _Packed:
        """With places among this rank's unknowns, for what ``_read`` gave."""
        index, unknowns = pointing.places, self.unknowns
        places, keys = self._gap_keys(tile, index)
        _localise(index, self._submap_starts, self._shift, self.stokes)
        index[places] = unknowns.gaps.start + _positions(unknowns.gap_keys, keys)
        if pointing.templates:
            pointing.templates.slots[:] += unknowns.templates.start
        # Unsigned, so that the kernels need not test for negative indices.
        return pointing._replace(places=index.view(np.uint32))


def _unanchored(team: Team, anchors: dict[Tile, float]) -> set[_Segment]:
    """Segments that lie almost wholly on sources. Nothing would fix their offset, so they are fitted as usual."""
    totals: dict[_Segment, float] = defaultdict(float)
    for share in team.gather([((tile.chunk_index, tile.segment), part) for tile, part in anchors.items()]):
        for segment, part in share:
            totals[segment] += part
    return {segment for segment, total in totals.items() if total < _LEAST_ANCHORED}


def _tiles_that_fit(tiles: Sequence[Tile], sample_bytes: int, budget_bytes: float) -> set[Tile]:
    """Spread evenly, so that every thread streams an equal share."""
    sizes = np.array([tile.padded_length * sample_bytes for tile in tiles])
    allowances = np.cumsum(sizes) * min(1.0, budget_bytes / max(1, sizes.sum()))
    kept, used = set(), 0
    for tile, size, allowance in zip(tiles, sizes, allowances, strict=True):
        if used + size <= allowance:
            kept.add(tile)
            used += size
    return kept


@kernel
def _mark_submaps(seen: Array, pixels: Array, shift: int) -> None:
    for pixel in pixels:
        if pixel >= 0:
            seen[pixel >> shift] = True


@kernel
def _localise(pixels: Array, submap_starts: Array, shift: int, stokes: int) -> None:
    """Turn pixel numbers into places among this rank's unknowns."""
    for i in range(pixels.size):
        if pixels[i] >= 0:
            pixels[i] = (submap_starts[pixels[i] >> shift] + (pixels[i] & ((1 << shift) - 1))) * stokes


def _positions(ordered: Array, keys: Array) -> Array:
    """Of keys that are all in a sorted array. Unless a tile has mirrored ends, they follow one another there."""
    first = int(np.searchsorted(ordered, keys[:1]).sum())
    in_order = np.array_equal(ordered[first : first + len(keys)], keys)
    return np.arange(first, first + len(keys)) if in_order else np.searchsorted(ordered, keys)
