"""Cut chunks into segments at long gaps, and segments into tiles.

The cuts depend on the data alone, so any number of ranks solves the same equations.
"""

from bisect import bisect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby

import numpy as np

from skyloom.core.arrays import Array, next_power_of_two, slabs, true_runs
from skyloom.core.errors import Refusal
from skyloom.core.parallel import Team, log, split_evenly
from skyloom.mapmaking.sharing.cutting import cut_blocks
from skyloom.streams.constant import named
from skyloom.streams.model import Chunk, Stream

BATCH_SAMPLES = 1 << 17  # transformed in one call: few calls from Python, and still in cache
_FLAG_SLAB_SAMPLES = 1 << 22
LONGEST_BRIDGED_GAP = 2048
_LONGEST_WHOLE = 1 << 14
_LONGEST_BLOCK = 1 << 16
_FITTED_BELOW_ROWS = 16
_UNPAIRED_COST, _ROW_COST_SAMPLES = 0.4, 1000  # what a lone row, and any row, adds to its length


@dataclass(frozen=True, eq=False)
class Tile:
    """Samples ``start:stop`` of a segment, filtered in rows of ``fft_length`` that overlap by ``2 * half``.

    ``half`` is how many samples the filter reaches to each side. It is zero where every row is complete in itself,
    with an offset of its own: an averaged circle, or a short segment.
    Tiles with the same ``block`` cover the same times in detectors that share noise, and are weighed together.
    """

    chunk: Chunk
    chunk_index: int
    segment: tuple[int, int]
    start: int
    stop: int
    half: int
    fft_length: int
    block: int | None = None

    def __len__(self) -> int:
        return self.stop - self.start

    @property
    def is_whole(self) -> bool:
        """Whether it is a short segment, which the cosine transform filters exactly."""
        return not self.half and self.chunk.circles is None

    @property
    def padded_length(self) -> int:
        return len(self) + 2 * self.half

    @property
    def step(self) -> int:
        return self.fft_length - 2 * self.half

    @property
    def rows(self) -> int:
        return -(-len(self) // self.step)

    @property
    def span(self) -> tuple[int, int]:
        """The samples to read: the tile and its overlaps, as far as the segment goes."""
        return max(self.segment[0], self.start - self.half), min(self.segment[1], self.stop + self.half)

    @property
    def core(self) -> slice:
        """The tile's own samples within an array that ``mirrored`` gave."""
        return slice(self.half, self.half + len(self))

    def mirrored(self, values: Array) -> Array:
        """Extend values over ``span`` to the full overlaps by reflection in the segment's ends."""
        lo, hi = self.span
        pads = (lo - self.start + self.half, self.stop + self.half - hi)
        if max(pads) > len(values):
            return np.pad(values, [pads] + [(0, 0)] * (values.ndim - 1), "symmetric")
        return np.concatenate([values[: pads[0]][::-1], values, values[::-1][: pads[1]]]) if any(pads) else values

    def turns(self) -> Array:
        """How many measurements stand behind each row's samples."""
        if self.chunk.circles is None:
            return np.full(self.rows, self.chunk.joined_turns)
        return np.array(self.chunk.circles.turns[self.start // self.step : self.stop // self.step], float)

    @cached_property
    def batches(self) -> list[tuple[int, int]]:
        """(first row, number of rows). Leftover rows go in pairs, then singly, so that three FFT plans serve all.

        Short circles would then take a call for every few samples, so theirs go in falling powers of two.
        """
        size, first = _batch_rows(self.fft_length), 0
        smaller = [1 << k for k in reversed(range(size.bit_length()))] if self.chunk.circles else [2, 1]
        batches = []
        for count in (size, *smaller):
            batches += [(row, count) for row in range(first, self.rows - count + 1, count)]
            first += (self.rows - first) // count * count
        return batches


@lru_cache(maxsize=1024)
def _fft_length(samples: int, half: int) -> int:
    """Rows of five filter lengths balance the overlap against longer transforms; a short segment gets a closer fit."""
    unit = next_power_of_two(max(2 * half, 1024))
    if samples >= _FITTED_BELOW_ROWS * (5 * unit - 2 * half):
        return 5 * unit

    def cost(length: int) -> float:
        rows = -(-samples // (length - 2 * half))
        return (rows + _UNPAIRED_COST * (rows % 2)) * (length + _ROW_COST_SAMPLES)

    lengths = (factor << shift for factor in (4, 5, 6, 7) for shift in range(unit.bit_length()))
    return min((length for length in lengths if length > 2 * half), key=cost)


def _batch_rows(fft_length: int) -> int:
    return 2 * max(1, BATCH_SAMPLES // (2 * fft_length))


def make_tiles(
    stream: Stream,
    filter_lengths: Sequence[int],
    batches_per_tile: int,
    fewest: int,
    team: Team,
    may_be_whole: bool,
    groups: Sequence[Sequence[int]] = (),
) -> tuple[list[Tile], list[list[tuple[int, int]]]]:
    """The tiles, and each chunk's segments. Those of under ``fewest`` samples are dropped.

    With ``may_be_whole``, the filter of a short segment is not cut. The chunks in ``groups`` are cut into blocks.
    """
    gap_lengths = [
        chunk.circles.bins if chunk.circles else int(np.clip(length // 2, 256, LONGEST_BRIDGED_GAP))
        for chunk, length in zip(stream.chunks, filter_lengths, strict=True)
    ]
    gaps = _find_gaps(stream.chunks, gap_lengths, team)
    segments = [_segments(c, gaps.get(i, []), gap_lengths[i], fewest) for i, c in enumerate(stream.chunks)]
    tiles: list[Tile] = []
    for group in groups:
        length = max(filter_lengths[index] for index in group)
        longest = int(np.clip(length, _LONGEST_WHOLE, _LONGEST_BLOCK)) if may_be_whole else max(length, 8)
        shortest = min(gap_lengths[index] for index in group)
        tiles += block_tiles(stream.chunks, group, segments, shortest, longest, _next_block(tiles, 0))
    in_blocks = {index for group in groups for index in group}
    for index, chunk in enumerate(stream.chunks):
        for start, stop in () if index in in_blocks else segments[index]:
            if chunk.circles:
                half, fft_length = 0, chunk.circles.bins
            elif may_be_whole and stop - start <= min(filter_lengths[index], _LONGEST_WHOLE):
                half, fft_length = 0, stop - start
            else:
                half = min(max(1, filter_lengths[index] // 2), next_power_of_two(stop - start))
                fft_length = _fft_length(stop - start, half)
            size = batches_per_tile * _batch_rows(fft_length) * (fft_length - 2 * half)
            tiles += [Tile(chunk, index, (start, stop), *span, half, fft_length) for span in slabs(start, stop, size)]
    _report_dropped(stream, {tile.chunk_index for tile in tiles})
    return tiles, segments


def block_tiles(
    chunks: Sequence[Chunk],
    group: Sequence[int],
    segments: Sequence[Sequence[tuple[int, int]]],
    shortest: int = LONGEST_BRIDGED_GAP,
    longest: int = _LONGEST_WHOLE,
    first_number: int = 0,
) -> list[Tile]:
    """Block by block, a tile for each of a group's chunks that has data there."""
    tiles: list[Tile] = []
    for start, stop in cut_blocks([segments[index] for index in group], shortest, longest):
        number = _next_block(tiles, first_number)
        for index in group:
            own = segments[index]
            place = bisect(own, (stop,)) - 1  # the last segment that starts before the block's end
            if place < 0 or min(stop, own[place][1]) - max(start, own[place][0]) < 2:
                continue
            if stop - start < LONGEST_BRIDGED_GAP and (bad := chunks[index].bad(start, stop)) is not None and bad.all():
                continue
            tiles.append(Tile(chunks[index], index, (start, stop), start, stop, 0, stop - start, number))
    return tiles


def _next_block(tiles: Sequence[Tile], first: int) -> int:
    return (tiles[-1].block or 0) + 1 if tiles else first


def units(tiles: Iterable[Tile]) -> list[list[Tile]]:
    """The tiles of each block together, and each other tile alone."""
    return [list(unit) for _, unit in groupby(tiles, lambda tile: tile if tile.block is None else tile.block)]


def shared_out(tiles: Sequence[Tile], parts: int) -> list[Sequence[Tile]]:
    """In contiguous parts of nearly equal cost, with no block divided."""
    whole = units(tiles)
    costs = [len(unit) * unit[0].rows * unit[0].fft_length for unit in whole]
    return [[tile for unit in part for tile in unit] for part in split_evenly(whole, costs, parts)]


def _find_gaps(chunks: Sequence[Chunk], shortest: Sequence[int], team: Team) -> dict[int, list[list[int]]]:
    """Per chunk, the flagged runs that are long or touch a slab's end, joined across slabs."""

    def scan(job: tuple[int, int, int]) -> list[tuple[int, int, int]]:
        index, start, stop = job
        bad = chunks[index].bad(start, stop)
        if bad is None:
            return []
        lo, hi = start + true_runs(bad).T
        keep = (hi - lo >= shortest[index]) | (lo == start) | (hi == stop)
        return [(index, int(a), int(b)) for a, b in zip(lo[keep], hi[keep], strict=True)]

    jobs = [
        (index, *span)
        for index, chunk in enumerate(chunks)
        if chunk.flags is not None
        for span in slabs(0, len(chunk), _FLAG_SLAB_SAMPLES)
    ]
    with team.together():
        mine = team.map(scan, team.share(jobs, [stop - start for _, start, stop in jobs]), "reading flags")
    gaps: dict[int, list[list[int]]] = {}
    for index, start, stop in (run for share in team.gather(mine) for runs in share for run in runs):
        joined = gaps.setdefault(index, [])
        if joined and joined[-1][1] == start:
            joined[-1][1] = stop
        else:
            joined.append([start, stop])
    return gaps


def _segments(chunk: Chunk, gaps: list[list[int]], shortest: int, fewest: int) -> list[tuple[int, int]]:
    edges = [0]
    for start, stop in gaps:
        lo, hi = -(-start // chunk.grain) * chunk.grain, stop // chunk.grain * chunk.grain
        if hi > lo and (hi - lo >= shortest or lo == 0 or hi == len(chunk)):
            edges += [lo, hi]
    edges.append(len(chunk))
    return [(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if stop - start >= fewest]


def _report_dropped(stream: Stream, used: set[int]) -> None:
    if not used:
        raise Refusal(f"{stream}: 'flags' leave no two samples to use; zero marks a good one, so check their sense")
    alive = {stream.chunks[index].detector for index in used}
    dropped = [chunk for index, chunk in enumerate(stream.chunks) if index not in used]
    for detector, chunks in groupby(dropped, lambda chunk: chunk.detector):
        what = named(detector, [chunk.name for chunk in chunks], detector in alive)
        log.warning("%s: dropped %s: no sample is usable", stream, what)
