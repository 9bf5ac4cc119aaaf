"""Halves of the mission, and odd and even periods."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.frames import Angles
from skyloom.streams.columns import Column, Computed
from skyloom.streams.model import Chunk, Circles, Stream
from skyloom.streams.select import flag_also

Split = Literal["half1", "half2", "odd", "even"]

_MOST_IMBALANCE = 0.3  # a detector whose chunks are so unlike the leader's alternates its own


def select_split(stream: Stream, split: Split) -> Stream:
    """Halves hold equal shares of each detector's time. Without 'period', whole chunks alternate."""
    chunks: list[Chunk | None] = []
    by_detector: dict[str, list[Chunk]] = {detector: [] for detector in stream.detectors}
    for chunk in sorted(stream.chunks, key=lambda chunk: chunk.start_s or 0):
        by_detector[chunk.detector].append(chunk)
    leader = max(by_detector.values(), key=lambda own: np.mean([_duration_s(chunk) for chunk in own]), default=[])
    for own in by_detector.values():
        if split in ("odd", "even"):
            if len(own) == 1 and own[0].period is None:
                raise Refusal(f"{own[0]}: dataset 'period' is missing; add it, or choose another split")
            numbers = range(len(own)) if own is leader else _numbers(own, leader)
            chunks += [_keep_parity(chunk, index, split == "odd") for index, chunk in zip(numbers, own, strict=True)]
            continue
        durations_s = np.array([_duration_s(chunk) for chunk in own])
        to_middle_s = durations_s.sum() / 2 - (np.cumsum(durations_s) - durations_s)
        chunks += [_keep_half(c, wait_s, split == "half1") for c, wait_s in zip(own, to_middle_s, strict=True)]
    return replace(stream, chunks=[chunk for chunk in chunks if chunk is not None])


def _duration_s(chunk: Chunk) -> float:
    return len(chunk) / chunk.sample_rate_hz


def _numbers(own: Sequence[Chunk], leader: Sequence[Chunk]) -> Sequence[int]:
    """A detector's chunks count like those of the ``leader`` at the same time, or of the same name.

    Else a chunk that is missing, or that cleaning has cut into NAME.0 and NAME.1, would shift all later ones, and the
    two splits would share noise.
    """
    starts_s = np.array([chunk.start_s for chunk in leader], float)
    stops_s = starts_s + [_duration_s(chunk) for chunk in leader]
    is_timed = np.all(np.diff(starts_s) > 0) and np.isfinite(starts_s).all()
    by_name, numbers = {chunk.name: number for number, chunk in enumerate(leader)}, [-1]
    for chunk in own:
        if is_timed and chunk.start_s is not None:
            middle_s = chunk.start_s + _duration_s(chunk) / 2
            place = int(np.searchsorted(starts_s, middle_s)) - 1
            same = place if place >= 0 and middle_s < stops_s[place] else None
        else:
            same = by_name.get(chunk.name, by_name.get(chunk.name.rpartition(".")[0]))
        numbers.append(numbers[-1] + 1 if same is None else same)
    odd_share = np.average(np.remainder(numbers[1:], 2), weights=[_duration_s(chunk) for chunk in own])
    return range(len(own)) if abs(odd_share - 0.5) > _MOST_IMBALANCE else numbers[1:]


def _keep_parity(chunk: Chunk, index: int, odd: bool) -> Chunk | None:
    if chunk.period is None:
        return chunk if index % 2 == odd else None
    if chunk.circles:
        by_circle = (np.reshape(chunk.period[lo:hi], (-1, chunk.grain)) for lo, hi in chunk.slabs())
        periods = np.concatenate([rows.max(axis=1) for rows in by_circle])
        if (kept := np.flatnonzero(periods % 2 == odd)).size:
            return _take_circles(chunk, chunk.circles, kept)
    part = flag_also(chunk, lambda lo, hi: chunk.periods(lo, hi, chunk.bad(lo, hi)) % 2 != odd)
    return None if part.is_dead() else part


def _take_circles(chunk: Chunk, circles: Circles, kept: Array) -> Chunk:
    """Close up the kept circles. Flagging the others would leave each in a tile of its own, which is slow."""
    length = len(kept) * circles.bins

    def places(start: int, stop: int) -> tuple[int, int, Array]:
        circle, within = np.divmod(np.arange(start, stop), circles.bins)
        source = kept[circle] * circles.bins + within
        return int(source[0]), int(source[-1]) + 1, source - source[0]

    def taken(column: Column) -> Computed:
        def read(start: int, stop: int) -> Array:
            lo, hi, chosen = places(start, stop)
            return column[lo:hi][chosen]

        return Computed(length, read)

    def pointing(start: int, stop: int, polarised: bool) -> Angles:
        lo, hi, chosen = places(start, stop)
        return Angles(
            *(angle[chosen] for angle in chunk.angles(lo, hi, chunk.bad(lo, hi), polarised) if angle is not None)
        )

    columns = chunk.columns_changed(taken)
    return replace(chunk, **columns, pointing=pointing, circles=Circles(circles.bins, circles.turns[kept]))


def _keep_half(chunk: Chunk, to_middle_s: float, first: bool) -> Chunk | None:
    middle = round(to_middle_s * chunk.sample_rate_hz / chunk.grain) * chunk.grain
    if not 0 < middle < len(chunk):
        return chunk if (middle > 0) == first else None
    return flag_also(chunk, lambda lo, hi: (np.arange(lo, hi) < middle) != first)
