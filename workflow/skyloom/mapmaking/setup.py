"""Choose the filter lengths, tiles and noise models for a stream."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.parallel import Team, log
from skyloom.instrument.noise import NoiseModel
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.sharing.memory import pointing_budget_bytes
from skyloom.mapmaking.sharing.tiling import Tile, make_tiles, shared_out, units
from skyloom.mapmaking.signal.bilinear import Bilinear
from skyloom.mapmaking.signal.form import Form
from skyloom.mapmaking.signal.nearest import Nearest
from skyloom.mapmaking.signal.pointing import Pointing
from skyloom.mapmaking.signal.templates import Templates
from skyloom.mapmaking.weights.filter import default_filter_length, samples_per_great_circle
from skyloom.mapmaking.weights.form import Weights
from skyloom.mapmaking.weights.independent import IndependentNoise
from skyloom.mapmaking.weights.shared import SharedNoise
from skyloom.streams.groups import shares_noise, simultaneous
from skyloom.streams.model import Chunk, Stream

LONG_TILE_BATCHES = 8
_LONG_STREAM_SAMPLES = 1 << 25
_JUDGED_SAMPLES, _THINNED_SAMPLES, _LONGEST_STRIDE = 1 << 20, 1 << 21, 50
_MOST_JUDGED_SAMPLES = 1 << 23


FORMS: dict[str, Callable[[], Form]] = {"nearest": Nearest, "bilinear": Bilinear}


class Layout:
    """This rank's tiles of a stream, for any form of P. A fit is tested on those in ``judged``.

    ``thinned`` holds enough of every chunk for a rough spectrum.
    Chunks for which ``in_blocks`` is true are cut at the same times as the others of their group.
    """

    def __init__(
        self,
        stream: Stream,
        settings: MapSettings,
        team: Team,
        *,
        long_tiles: bool = False,
        in_blocks: Callable[[Chunk], bool] = shares_noise,
    ) -> None:
        assert not any(chunk.time_constant_s for chunk in stream.chunks), "pass the stream through without_lag"
        self._stream, self._settings, self.team = stream, settings, team
        solved = settings.method != "binned"
        self._templates = Templates(stream, settings, team)
        if self._templates.labels and not solved:
            raise Refusal(f"{stream}: templates need a solve, and 'method' is binned; use --method gls")
        # Long tiles hold whole pointing periods; short ones spread a small stream over many cores.
        batches = LONG_TILE_BATCHES if long_tiles or stream.samples >= _LONG_STREAM_SAMPLES else 1
        fewest = 2 if solved else 1  # a lone sample measures only its own offset
        lengths, groups = _filter_lengths(stream, settings), []
        if solved and any(map(in_blocks, stream.chunks)):
            groups = [[i for i in group if in_blocks(stream.chunks[i])] for group in simultaneous(stream.chunks)]
            groups = [group for group in groups if group]
        tiles, self.segments = make_tiles(stream, lengths, batches, fewest, team, not settings.filter_length, groups)
        self.tiles = shared_out(tiles, team.size)[team.rank]
        self._choose_samples(tiles)

    def _choose_samples(self, tiles: Sequence[Tile]) -> None:
        """``tiles`` are those of all ranks, so that the choice is the same for any number."""
        samples, whole = sum(map(len, tiles)), units(tiles)
        stride = max(1, min(samples // _JUDGED_SAMPLES, _LONGEST_STRIDE), samples // _MOST_JUDGED_SAMPLES)
        judged = {tile for unit in whole[min(stride, len(whole)) // 2 :: stride] for tile in unit}
        self.judged = [tile for tile in self.tiles if tile in judged]
        early = _earlier_half([unit for unit in whole if unit[0] in judged])
        self.judged_halves = [[tile for tile in self.judged if (tile in early) == half] for half in (True, False)]
        thinned = _thinned(tiles)
        self.thinned = [tile for tile in self.tiles if tile in thinned]
        self._all_thinned = [tile for tile in tiles if tile in thinned]
        self._thinned_share = sum(map(len, thinned)) / samples

    def thinned_alone(self) -> "Layout | None":
        """A layout of the thinned tiles, each a segment of its own. None if that saves little, or with templates."""
        if self._thinned_share > 0.5 or self._templates.labels:
            return None
        alone, tiles = copy(self), [replace(tile, segment=(tile.start, tile.stop)) for tile in self._all_thinned]
        alone.tiles = shared_out(tiles, self.team.size)[self.team.rank]
        alone._choose_samples(tiles)
        return alone

    def pointing(self, form: str | Form = "nearest", sources: Array | None = None) -> Pointing:
        settings, stokes = self._settings, len(self._settings.stokes)
        form = FORMS[form]() if isinstance(form, str) else form
        budget = pointing_budget_bytes(
            self.team,
            self.tiles,
            settings.nside,
            stokes,
            settings.memory_gb,
            self._stream,
            extra_bytes_a_pixel=form.bytes_a_pixel,
            extra_bytes=form.fixed_bytes,
        )
        sources = np.zeros(0, int) if sources is None else sources
        return Pointing(self.team, self.tiles, settings.nside, stokes, form, self._templates, budget, sources)


def _earlier_half(whole: Sequence[Sequence[Tile]]) -> set[Tile]:
    """By time, so that the halves' noise is independent; in the stream's order where it has no times."""
    firsts = [unit[0] for unit in whole]
    timed = all(tile.chunk.start_s is not None for tile in firsts)
    times = [(t.chunk.start_s or 0) + t.start / t.chunk.sample_rate_hz for t in firsts] if timed else range(len(firsts))
    middle = sorted(times)[len(firsts) // 2]
    return {tile for unit, time in zip(whole, times, strict=True) if time < middle for tile in unit}


def _thinned(tiles: Sequence[Tile]) -> set[Tile]:
    of_chunk: dict[int, list[Tile]] = defaultdict(list)
    for tile in tiles:
        of_chunk[tile.chunk_index].append(tile)
    strides = {index: max(1, sum(map(len, own)) // _THINNED_SAMPLES) for index, own in of_chunk.items()}
    return {tile for index, own in of_chunk.items() for tile in own[:: min(strides[index], _LONGEST_STRIDE)]}


def _filter_lengths(stream: Stream, settings: MapSettings) -> list[int]:
    if settings.filter_length or settings.method == "binned":
        return [settings.filter_length or 2] * len(stream.chunks)
    turns: dict[str, float] = {}
    for chunk in sorted(stream.chunks, key=len, reverse=True):
        turns[chunk.detector] = turns.get(chunk.detector) or samples_per_great_circle(chunk)
    return [default_filter_length(chunk, chunk.noise, turns[chunk.detector]) for chunk in stream.chunks]


def build_weights(stream: Stream, settings: MapSettings, layout: Layout) -> Weights:
    """N^-1 from the chunks' own models. A binned map of data that have none weighs all alike."""
    unweighted = settings.method == "binned" and all(chunk.noise is None for chunk in stream.chunks)
    models = {}
    with layout.team.together():
        for index in dict.fromkeys(tile.chunk_index for tile in layout.tiles):
            chunk = stream.chunks[index]
            model = NoiseModel(net=chunk.sample_rate_hz**-0.5) if unweighted else chunk.noise
            if model is None:
                raise Refusal(
                    f"{chunk}: attribute 'net' is missing, so there is no noise model; "
                    "add net, knee_hz and alpha, or run `skyloom noise` and pass --noise "
                    "(in Python, use estimate_noise)"
                )
            model.check(str(chunk))
            if chunk.circles:
                model = model.as_independent(chunk.sample_rate_hz)
            if settings.method == "destripe":
                if chunk.circles is None:
                    raise Refusal(f"{chunk}: 'method' destripe fits one offset a circle; run `skyloom average` first")
                model = NoiseModel(net=model.net)
            models[index] = model
    own = IndependentNoise(layout.team, layout.tiles, models)
    if settings.method == "binned":
        return own
    if any(chunk.circles and chunk.noise and chunk.noise.shared for chunk in stream.chunks):
        log.warning("%s: shared noise is not built for averaged circles, and is weighed as each one's own", stream)
    return SharedNoise(own, layout.team, layout.tiles, models) if any(map(shares_noise, stream.chunks)) else own
