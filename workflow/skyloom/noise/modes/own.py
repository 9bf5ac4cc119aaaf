"""Each detector's own noise, and each group's level of the modes, from all of the residual."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from ducc0.fft import dct

from skyloom.core.arrays import Array, chi_square_sigmas
from skyloom.instrument.noise import Share
from skyloom.mapmaking.setup import Layout
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.weights.block import Block
from skyloom.noise.chunk_keys import chunk_key
from skyloom.noise.modes.finder import Found
from skyloom.noise.modes.windows import Series
from skyloom.streams.groups import simultaneous
from skyloom.streams.model import Stream

_LEVEL_STEPS = 8
_NOTABLE_FACTOR, _SURE_SIGMAS = 2.0, 4.5


class OwnNoise:
    """Separates the modes of ``found`` from what each detector adds."""

    def __init__(self, stream: Stream, layout: Layout, found: Found, residual: Series) -> None:
        self._stream, self._layout, self._found, self._residual = stream, layout, found, residual
        self._block = lru_cache(maxsize=4)(self._built)
        self._parts: list[tuple[int, Array]] = []  # for each block: a chunk, and its modes' counts and power over E

    def powers(self, unit: Sequence[Tile]) -> Callable[[int], Array] | None:
        """For a block's detector, the expected square of its own noise's cosine transform. None if it shares none."""
        if not all(tile.chunk.detector in self._found.shares for tile in unit):
            return None
        key = tuple(tile.chunk.detector for tile in unit), len(unit[0]), unit[0].chunk.sample_rate_hz
        samples = np.array([self._residual(tile) for tile in unit]) * unit[0].chunk.joined_turns ** 0.5
        transform, block = dct(samples, 2, (1,), inorm=1), self._block(*key)
        modes, errors = block.modes_in([transform]), np.einsum("kkf->kf", block.core)
        expected = block.variances(np.arange(modes.shape[1]) / (2 * len(unit[0])))
        sums = _levels(modes, errors, expected)
        self._parts.append((unit[0].chunk_index, sums))
        if np.any((factors := _factors(sums)) != 1):
            block = self._built(*key, factors)
        block.take_out_modes([transform], weighted=False)
        return lambda row: transform[row] ** 2 + block.doubt(row)

    def shares(self) -> dict[str, tuple[Share, ...]]:
        """By detector, and by ``detector/chunk`` in groups whose modes are louder or quieter than usual."""
        chunks, shares = self._stream.chunks, dict(self._found.shares)
        groups = simultaneous(chunks)
        group_of = {index: number for number, group in enumerate(groups) for index in group}
        totals: dict[int, Array] = {}
        for index, sums in (part for parts in self._layout.team.gather(self._parts) for part in parts):
            totals[group_of[index]] = totals.get(group_of[index], 0) + sums
        for number, sums in totals.items():
            for index in groups[number] if np.any((factors := _factors(sums)) != 1) else ():
                if len(usual := shares.get(chunks[index].detector, ())) == len(factors):
                    shares[chunk_key(chunks[index])] = _louder(usual, factors)
        return shares

    def _built(self, detectors: Sequence[str], length: int, rate_hz: float, factors: Array | None = None) -> Block:
        models, frequency_hz = list(map(self._found.model, detectors)), np.arange(length) * rate_hz / (2 * length)
        inverse = 1 / (rate_hz * np.array([model.power(frequency_hz) for model in models]))
        inverse[:, 0] = 0
        return Block(inverse, [m.shared if factors is None else _louder(m.shared, factors) for m in models], rate_hz)


def _levels(modes: Array, errors: Array, expected: Array) -> Array:
    """For each mode, the number of frequencies that measure it, and that times its power over the ``expected``."""
    passed = np.clip(1 - errors / expected, 1e-6, 1)  # the estimate is shrunk by this
    squares, noise = (modes / passed) ** 2 / expected, errors / passed / expected
    level = np.ones((len(modes), 1))
    for _ in range(_LEVEL_STEPS):
        weights = (level / (level + noise)) ** 2
        level = np.maximum(np.average(squares - noise, 1, weights, keepdims=True), level / 30)
    return weights.sum(axis=1) * np.array([np.ones(len(modes)), level[:, 0]])


def _factors(sums: Array) -> Array:
    """On each mode's power: 1 unless it surely differs by much."""
    ratio = np.divide(sums[1], sums[0], out=np.ones(sums.shape[1]), where=sums[0] > 0)
    notable = np.abs(np.log(ratio)) > np.log(_NOTABLE_FACTOR)
    return np.where(notable & (np.abs(chi_square_sigmas(ratio, sums[0])) > _SURE_SIGMAS), ratio, 1)


def _louder(shares: Sequence[Share], factors: Array) -> tuple[Share, ...]:
    return tuple(
        Share(mode, coupling * float(factor) ** 0.5) for (mode, coupling), factor in zip(shares, factors, strict=True)
    )
