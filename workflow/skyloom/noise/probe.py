"""Noise of a known spectrum, to show how much of it a map absorbs."""

from dataclasses import replace

import numpy as np
from ducc0.fft import dct

from skyloom.core.arrays import Array
from skyloom.simulation.seeds import generator
from skyloom.simulation.survey import observe
from skyloom.streams.model import Chunk, Computed, Stream

_LONGEST_DRAWN_WHOLE = 1 << 15  # the simulator's filters would take longer to set up than such a chunk to draw


def probe(stream: Stream) -> list[Chunk]:
    """The stream's chunks, with noise of their own models as the signal."""
    pairs = zip(stream.chunks, observe(stream, None, ("probe",)).chunks, strict=True)
    return [
        _drawn_whole(chunk, number) if len(chunk) <= _LONGEST_DRAWN_WHOLE and not chunk.circles else endless
        for number, (chunk, endless) in enumerate(pairs)
    ]


def _drawn_whole(chunk: Chunk, number: int) -> Chunk:
    def signal(start: int, stop: int) -> Array:
        assert chunk.noise is not None
        frequency_hz = np.arange(1, len(chunk)) * (chunk.sample_rate_hz / (2 * len(chunk)))
        modes = generator("probe", number).standard_normal(len(chunk))
        modes *= np.sqrt(np.append(0, chunk.noise.power(frequency_hz)) * chunk.sample_rate_hz / chunk.joined_turns)
        return dct(modes, 3, inorm=1)[start:stop]

    return replace(chunk, signal=Computed(len(chunk), signal))
