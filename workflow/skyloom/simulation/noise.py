"""1/f noise at any samples of an endless stream, in bounded memory.

The spectrum is split into four bands. Each is white noise, drawn in numbered blocks, through a finite
filter, at 1/64 of the rate of the band above. The lowest stays correlated over 2e9 samples.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from ducc0.fft import c2r, r2c

from skyloom.core.arrays import Array
from skyloom.instrument.noise import Mode, NoiseModel, Share
from skyloom.simulation.seeds import generator

Key = tuple[int | str, ...]

_BANDS, _DECIMATION = 4, 64
_TAPS, _BLOCK, _FFT_LENGTH = 2**13, 2**14, 2**16  # of a filter, of one seeded draw, and of the longest transform
_PAGE = _TAPS - 1  # with the filter's reach on both sides, it just fits the shortest transform
_PAGE_LEAD = 8  # the first page starts this much before sample 0, where interpolation reaches back
_CROSSOVER = (1 / 2048, 1 / 512)  # cycles a sample
_CIRCLES_PER_DRAW = 8


def shared_noise(shares: Sequence[Share], rate_hz: float, key: Key, start: int, stop: int) -> Array:
    """A detector's part in the modes. All that ask with one key and the same samples see the same draw."""
    return np.sum([coupling * _mode_noise(mode, rate_hz, key, start, stop) for mode, coupling in shares], axis=0)


@lru_cache(maxsize=32)
def _mode_noise(mode: Mode, rate_hz: float, key: Key, start: int, stop: int) -> Array:
    return stream_noise(mode, rate_hz, (*key, "mode", mode.number), start, stop)


def stream_noise(model: NoiseModel | Mode, rate_hz: float, key: Key, start: int, stop: int, band: int = 0) -> Array:
    """Samples ``start:stop`` of a band and all those below it, counted at that band's rate."""
    if not 0 < stop - start <= _PAGE:
        return _filtered(model, rate_hz, key, start, stop, band)
    # A few samples cost as much as a page of them, and readers of short spans soon ask for the next.
    (first, skipped), last = divmod(start + _PAGE_LEAD, _PAGE), (stop - 1 + _PAGE_LEAD) // _PAGE
    pages = [_page(model, rate_hz, key, number, band) for number in range(first, last + 1)]
    return np.concatenate(pages)[skipped:][: stop - start]


@lru_cache(maxsize=128)
def _page(model: NoiseModel | Mode, rate_hz: float, key: Key, number: int, band: int) -> Array:
    start = number * _PAGE - _PAGE_LEAD
    return _filtered(model, rate_hz, key, start, start + _PAGE, band)


def _filtered(model: NoiseModel | Mode, rate_hz: float, key: Key, start: int, stop: int, band: int) -> Array:
    """By overlap-save: the first ``_TAPS`` samples of each transformed row have wrapped around, and are dropped."""
    white = white_noise((*key, band), start - _TAPS // 2, stop + _TAPS // 2)
    length = min(_FFT_LENGTH, 2 ** len(white).bit_length())
    step = length - _TAPS
    rows = -(-(stop - start) // step)
    padded = np.pad(white, (0, rows * step + _TAPS - len(white)))
    modes = r2c(np.lib.stride_tricks.sliding_window_view(padded, length)[::step], axes=(1,))
    modes *= _band_filter(model, rate_hz, band, length)
    noise = c2r(modes, axes=(1,), lastsize=length, forward=False, inorm=2)[:, _TAPS:].ravel()[: stop - start]
    if band + 1 < _BANDS:
        first, last = start // _DECIMATION, (stop - 1) // _DECIMATION
        slow = stream_noise(model, rate_hz, key, first - 1, last + 3, band + 1)
        smooth = np.lib.stride_tricks.sliding_window_view(slow, 4) @ _cubic_weights()
        noise += smooth.ravel()[start - first * _DECIMATION :][: stop - start]
    return noise


def circle_noise(model: NoiseModel, rate_hz: float, key: Key, first: int, turns: Array, bins: int) -> Array:
    """Circles from number ``first`` on, with P(k f_spin) / turns at harmonic k, and independent offsets."""
    frequency_hz = np.fft.rfftfreq(bins, 1 / rate_hz)
    scale = np.sqrt(model.power(np.maximum(frequency_hz, frequency_hz[1])) * rate_hz * bins / 2)
    if bins % 2 == 0:
        scale[-1] *= np.sqrt(2)  # like the offset, this mode has no imaginary part
    width = 2 * len(frequency_hz)  # a circle's draws: the real and imaginary part of each harmonic in turn
    draws = white_noise((*key, "circles"), first * width, (first + len(turns)) * width, _CIRCLES_PER_DRAW * width)
    draws, turns = draws.reshape(len(turns), width), np.where(turns > 0, turns, 1)
    offsets = draws[:, 0] * np.sqrt(model.power(frequency_hz[1] / (2 * turns)) * rate_hz * bins)
    draws *= np.repeat(scale / bins, 2)
    draws[:, 0] = offsets / bins
    circles = c2r(draws.view(complex), axes=(1,), lastsize=bins, forward=False)
    circles /= np.sqrt(turns)[:, None]
    return circles.ravel()


def white_noise(key: Key, start: int, stop: int, block: int = _BLOCK) -> Array:
    """Of unit variance. It is drawn in numbered blocks, so a sample is the same in whichever range it is asked for."""
    numbers = range(start // block, (stop - 1) // block + 1)
    draws = np.empty((len(numbers), block))
    for row, number in zip(draws, numbers, strict=True):
        generator(*key, number).standard_normal(out=row)
    return draws.ravel()[start - numbers[0] * block :][: stop - start]


@lru_cache(maxsize=256)
def _band_filter(model: NoiseModel | Mode, rate_hz: float, band: int, length: int) -> Array:
    cycles = np.fft.rfftfreq(_TAPS)
    cycles[0] = cycles[1] / 2
    amplitude = np.sqrt(model.power(cycles * rate_hz / _DECIMATION**band) * rate_hz / _DECIMATION**band)
    # The powers of neighbouring bands add up to one across their crossover.
    if band + 1 < _BANDS:
        amplitude *= np.sin(_crossover_angle(cycles))
    if band:
        amplitude *= np.cos(_crossover_angle(cycles / _DECIMATION))
    return np.fft.rfft(np.fft.fftshift(np.fft.irfft(amplitude)), length)


def _crossover_angle(cycles: Array) -> Array:
    progress = np.interp(cycles, _CROSSOVER, (0, 1))
    return 0.5 * np.pi * np.sin(0.5 * np.pi * progress) ** 2


@lru_cache(maxsize=1)
def _cubic_weights() -> Array:
    """Lagrange interpolation between the middle two of four samples."""
    t = np.arange(_DECIMATION) / _DECIMATION
    return np.linalg.solve(np.vander([-1, 0, 1, 2]).T, np.vander(t, 4).T)
