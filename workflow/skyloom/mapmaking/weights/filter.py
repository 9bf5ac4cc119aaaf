"""The noise filter: one row of N^-1, in units of the white-noise weight."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from skyloom.core.arrays import Array, next_power_of_two
from skyloom.core.frames import to_vectors
from skyloom.instrument.noise import NoiseModel
from skyloom.streams.model import Chunk

SHORTEST_DEFAULT, LONGEST_DEFAULT = 1 << 12, 1 << 17
_SHORTEST_FOR_TABLE = 1 << 14  # to resolve lines
_FINEST_GRID = 1 << 22
_TURNS_COVERED = 2
_KNEE_PERIODS_COVERED = 12


@dataclass(frozen=True, eq=False)
class NoiseFilter:
    """``response`` on the real-FFT grid of ``fft_length`` samples; taps reach ``half`` to each side.

    ``half`` is zero for a closed circle, which the taps go all the way round.
    """

    response: Array
    fft_length: int
    half: int

    @cached_property
    def mean(self) -> float:
        """The mean response, which is the diagonal of N^-1."""
        ends = self.response[0] + self.response[-1] * (self.fft_length % 2 == 0)
        return float(2 * self.response.sum() - ends) / self.fft_length

    def at(self, cycles_per_sample: Array) -> Array:
        place = np.clip(cycles_per_sample * self.fft_length, 0, len(self.response) - 1)
        below = np.minimum(np.asarray(place, int), len(self.response) - 2)
        return self.response[below] + (place - below) * (self.response[below + 1] - self.response[below])

    @cached_property
    def taps(self) -> dict[type, Array]:
        """The filter in time, around a closed row, in each precision."""
        taps = np.fft.irfft(self.response, self.fft_length)
        return {np.float64: taps, np.float32: taps.astype(np.float32)}

    @cached_property
    def multipliers(self) -> dict[type, Array]:
        """For interleaved real and imaginary parts, with the inverse FFT's norm folded in."""
        both_signs = np.concatenate([self.response, self.response[(self.fft_length - 1) // 2 : 0 : -1]])
        doubled = np.repeat(both_signs / self.fft_length, 2)
        return {np.float64: doubled, np.float32: doubled.astype(np.float32)}


def noise_filter(model: NoiseModel, rate_hz: float, half: int, fft_length: int) -> NoiseFilter:
    return _unit_filter(replace(model, net=1.0, shared=()), rate_hz, half, fft_length)


@lru_cache(maxsize=256)
def _unit_filter(model: NoiseModel, rate_hz: float, half: int, fft_length: int) -> NoiseFilter:
    model = replace(model, roll_off=())
    if half:
        response = (_squared_response if model.table else _cut_response)(model, rate_hz, half, fft_length)
    else:
        response = 1 / model.power(np.fft.rfftfreq(fft_length, 1 / rate_hz))
    response[0] = 0  # the offset is unknown
    return NoiseFilter(response, fft_length, half)


def _transform(taps: Array, length: int) -> Array:
    return 2 * np.fft.rfft(taps, length).real - taps[0]


def _fine_grid(half: int, fft_length: int) -> int:
    return next_power_of_two(max(min(16 * half, _FINEST_GRID), 4 * half, min(fft_length, _FINEST_GRID)))


def _running_mean(half: int) -> Array:
    """It takes out what a cut leaves of the response to a constant, and spares all but the lowest frequencies."""
    mean = 1 + np.cos(np.pi * np.arange(half + 1) / (half + 1))
    return mean / (2 * mean.sum() - mean[0])


def _cut_response(model: NoiseModel, rate_hz: float, half: int, fft_length: int) -> Array:
    """Cut N^-1 at ``half`` lags and make it blind to a constant again, keeping it positive."""
    fine, mean = _fine_grid(half, fft_length), _running_mean(half)
    taps = np.fft.irfft(1 / model.power(np.fft.rfftfreq(fine, 1 / rate_hz)))[: half + 1]
    taps -= (2 * taps.sum() - taps[0]) * mean
    # Very steep spectra can ripple below zero; lift those with a high-pass.
    high_pass = np.eye(1, half + 1)[0] - mean
    lift = np.max(-_transform(taps, fine)[1:] / _transform(high_pass, fine)[1:])
    return _transform(taps + 2 * max(lift, 0.0) * high_pass, fft_length)


def _squared_response(model: NoiseModel, rate_hz: float, half: int, fft_length: int) -> Array:
    """Cut N^-1/2 at half the reach, and square it. A line's notch would make a plain cut ripple far below zero."""
    if half < 4:
        return _cut_response(model, rate_hz, half, fft_length)
    reach, frequency_hz = half // 2, np.fft.rfftfreq(_fine_grid(half, fft_length), 1 / rate_hz)
    taps = np.fft.irfft(model.power(frequency_hz) ** -0.5)[: reach + 1]
    taps *= np.sin(np.pi / 2 * np.minimum(2 * (1 - np.arange(reach + 1) / (reach + 1)), 1)) ** 2
    return _transform(taps - (2 * taps.sum() - taps[0]) * _running_mean(reach), fft_length) ** 2


def default_filter_length(chunk: Chunk, model: NoiseModel | None, turn_samples: float) -> int:
    """A power of two that spans two turns of the scan and a dozen periods of the knee."""
    wanted = _TURNS_COVERED * turn_samples
    if model is not None:
        wanted = max(wanted, _KNEE_PERIODS_COVERED * chunk.sample_rate_hz / max(model.knee_hz, 1e-12))
        wanted = max(wanted, _SHORTEST_FOR_TABLE if model.table else 0)
    return int(np.clip(next_power_of_two(min(wanted, LONGEST_DEFAULT)), SHORTEST_DEFAULT, LONGEST_DEFAULT))


def samples_per_great_circle(chunk: Chunk) -> float:
    """How long the scan takes to cover 360 degrees, from a few hundred samples; zero if unknown."""
    for place in (0.5, 0.25, 0.75, 0.1, 0.37, 0.63, 0.9, 0):  # any of them may be flagged
        start = int(place * len(chunk))
        stop = min(start + 512, len(chunk))
        bad = chunk.bad(start, stop)
        steps_rad = np.linalg.norm(np.diff(to_vectors(chunk.angles(start, stop, bad))[0]), axis=0)
        if bad is not None:
            steps_rad = steps_rad[~(bad[1:] | bad[:-1])]
        if steps_rad.any():
            return 2 * np.pi / steps_rad.mean()
    return 0.0
