"""How much of a pixel's white noise is left behind a low-pass filter, or a time constant that was undone.

The filter correlates neighbouring samples, so the answer depends on how long the scan stays in a pixel.
"""

from collections.abc import Sequence

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.instrument.lag import noise_gain
from skyloom.mapmaking.equations import NormalEquations
from skyloom.streams.model import Chunk

_LAGS, _PROBE_SAMPLES = 256, 1 << 13


def variance_passed(equations: NormalEquations, chunks: Sequence[Chunk]) -> Array | float:
    """A factor on each entry of the pixels' covariance, as a column; the mean over the stream, by weight."""
    team, pointing = equations.unknowns.team, equations.pointing
    if not any(chunk.noise and (chunk.noise.roll_off or chunk.undone_time_constant_s) for chunk in chunks):
        return 1.0
    sums = np.zeros((2, 2))  # for I and for Q and U: the variance with the filter, and without
    with team.together():
        for tile in pointing.tiles:
            chunk = chunks[tile.chunk_index]
            frequency_hz = np.fft.rfftfreq(8 * _LAGS, 1 / chunk.sample_rate_hz)
            passed = noise_gain(frequency_hz, chunk.undone_time_constant_s)
            passed *= chunk.noise.passed(frequency_hz) if chunk.noise else 1
            places, response, *_ = pointing.binning(tile)
            probe = slice(tile.half, tile.half + min(len(tile), _PROBE_SAMPLES))
            pairs = _pairs(places[probe], response[probe], equations.unknowns.gaps.start)
            correlation = np.fft.irfft(passed)[:_LAGS]
            weight = equations.weights.white[tile].mean() * len(tile) / (probe.stop - probe.start)
            sums += weight * np.c_[2 * pairs @ correlation - pairs[:, 0] * correlation[0], pairs[:, 0]]
    filtered, white = team.sum(sums).T
    i, p = np.sqrt(np.divide(filtered, white, out=np.ones(2), where=white > 0))
    return i * i if pointing.stokes == 1 else np.array([[i * i], [i * p], [i * p], [p * p], [p * p], [p * p]])


@kernel
def _pairs(places: Array, response: Array, first_gap: int) -> Array:
    """At each lag, the products of the responses of two samples in one pixel, summed: for I, and for Q and U."""
    pairs = np.zeros((2, _LAGS))
    for i in range(len(places)):
        for j in range(i, min(i + _LAGS, len(places)) if places[i] < first_gap else i):
            if places[j] == places[i]:
                pairs[0, j - i] += 1
                if response.size:
                    pairs[1, j - i] += response[i, 0] * response[j, 0] + response[i, 1] * response[j, 1]
    return pairs
