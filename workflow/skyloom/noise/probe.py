"""Noise of a known spectrum, to show how much of it a map absorbs."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from ducc0.fft import dct

from skyloom.core.arrays import Array
from skyloom.instrument.noise import Mode, NoiseModel
from skyloom.simulation.noise import white_noise
from skyloom.simulation.seeds import generator
from skyloom.streams.columns import Computed
from skyloom.streams.groups import simultaneous
from skyloom.streams.model import Chunk, Stream

_LONGEST_DRAWN_WHOLE = 1 << 15  # the simulator's filters would take longer to set up than such a chunk to draw


def probe(stream: Stream) -> list[Chunk]:
    """The stream's chunks, with noise of their own models as the signal."""
    from skyloom.simulation.survey import observe  # slow to import, and cleaning needs only the white probe

    chunks, endless = stream.chunks, observe(stream, None, ("probe",)).chunks
    group_of = {index: number for number, group in enumerate(simultaneous(chunks)) for index in group}
    return [
        _drawn_whole(chunk, number, group_of[number])
        if len(chunk) <= _LONGEST_DRAWN_WHOLE and not chunk.circles
        else endless[number]
        for number, chunk in enumerate(chunks)
    ]


def white_probe(stream: Stream) -> Stream:
    """The same for a stream whose models are white, and several times as quick."""

    def drawn(number: int, chunk: Chunk) -> Chunk:
        net = chunk.noise.net if chunk.noise else 1.0
        return replace(chunk, signal=Computed(len(chunk), lambda *span: net * white_noise(("probe", number), *span)))

    return replace(stream, chunks=[drawn(*entry) for entry in enumerate(stream.chunks)])


def _drawn_whole(chunk: Chunk, number: int, group: int) -> Chunk:
    def signal(start: int, stop: int) -> Array:
        assert chunk.noise is not None
        times = len(chunk), chunk.sample_rate_hz
        modes = _transform(chunk.noise, *times, number)
        for mode, coupling in chunk.noise.shared:
            modes += coupling * _shared_transform(mode, *times, "mode", mode.number, group)
        return dct(modes, 3, inorm=1)[start:stop] / np.sqrt(chunk.joined_turns)

    return replace(chunk, signal=Computed(len(chunk), signal))


def _transform(model: NoiseModel | Mode, length: int, rate_hz: float, *key: int | str) -> Array:
    frequency_hz = np.arange(1, length) * (rate_hz / (2 * length))
    return generator("probe", *key).standard_normal(length) * np.sqrt(np.append(0, model.power(frequency_hz)) * rate_hz)


_shared_transform = lru_cache(maxsize=64)(_transform)
