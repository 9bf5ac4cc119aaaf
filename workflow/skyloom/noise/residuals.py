"""The spectra of what a map leaves of the data, and the noise models that they give."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.instrument.lag import noise_gain
from skyloom.mapmaking.setup import Layout
from skyloom.mapmaking.sharing.tiling import Tile, units
from skyloom.mapmaking.signal.gaps import bridge_gaps, bridged_signal, can_bridge
from skyloom.mapmaking.solver import MapMaker
from skyloom.noise.chunk_keys import chunk_key, fingerprint
from skyloom.noise.fit import fit_spectrum
from skyloom.noise.levels import chunk_levels
from skyloom.noise.modes.own import OwnNoise
from skyloom.noise.modes.windows import Series
from skyloom.noise.periodogram import Periodogram, bin_edges_hz, binned_periodogram, binned_squares
from skyloom.noise.result import NoiseEstimate
from skyloom.noise.spectrum import NoiseSpectrum
from skyloom.streams.model import Chunk, Stream

_FEWEST_MODES = 32


class TooLittleNoise(Refusal):
    """The data cannot give a spectrum."""


class Residuals:
    """Each periodogram has a row for each of the stream's chunks, and comes from ``tiles``."""

    def __init__(self, stream: Stream, layout: Layout, tiles: Sequence[Tile]) -> None:
        self._stream, self._layout, self._tiles = stream, layout, tiles
        self._edges_hz = bin_edges_hz(
            min(chunk.sample_rate_hz / (2 * len(chunk) + 1) for chunk in stream.chunks),
            max(chunk.sample_rate_hz / 2 for chunk in stream.chunks),
        )

    def of_signal(self, chunks: Sequence[Chunk]) -> Periodogram:
        """Of d itself, flagged samples too."""
        return self._summed(lambda tile: (chunks[tile.chunk_index].values("signal", tile.start, tile.stop, None), 1.0))

    def of_data(
        self, maker: MapMaker | None = None, x: Array | None = None, hidden: Array | None = None
    ) -> Periodogram:
        """Of d, or of d - P x, with straight lines across the gaps, and across the NESTED pixels ``hidden``."""
        is_hidden = np.zeros(0, bool)
        if maker is not None and hidden is not None and hidden.size:
            is_hidden = np.zeros(maker.unknowns.size, bool)
            maker.unknowns.maps(is_hidden)[np.isin(maker.unknowns.pixels, hidden)] = True

        def bridged(tile: Tile) -> tuple[Array, float]:
            chunk = self._stream.chunks[tile.chunk_index]
            values, bad = bridged_signal(chunk, tile)[tile.core], chunk.bad(tile.start, tile.stop)
            if maker is not None and x is not None:
                values = values - maker.pointing.of(tile).samples(x)[tile.core]
            if maker is not None and is_hidden.size:
                wider = is_hidden[maker.pointing.of(tile).places[tile.core]] | (False if bad is None else bad)
                bad = wider if wider.reshape(1 if tile.half else tile.rows, -1).mean(axis=1).max() < 0.5 else bad
            if bad is None or bad.all():
                return values, 1.0
            values = values.copy()  # it may be the user's own array
            bridge_gaps(values, bad, tile)
            return values, 1 - bad.mean()

        return self._summed(bridged)

    def of_sky(self, maker: MapMaker, x: Array) -> Periodogram:
        """Of P x, with straight lines across the gaps."""

        def scanned(tile: Tile) -> tuple[Array, float]:
            values, bad = maker.pointing.of(tile).samples(x)[tile.core], tile.chunk.bad(tile.start, tile.stop)
            if bad is not None and can_bridge(bad, tile):
                bridge_gaps(values, bad, tile)
            return values, 1.0

        return self._summed(scanned)

    def of_solution(self, maker: MapMaker, x: Array, chunks: Sequence[Chunk]) -> Periodogram:
        """Of d - P x, in which the gaps hold what GLS has filled them with."""
        equations, pointing = maker.equations, maker.pointing
        return self._summed(lambda tile: (equations.residual(x, chunks, tile, pointing.of(tile))[tile.core], 1.0))

    def of_own_noise(self, own: OwnNoise, residual: Series) -> Periodogram:
        """Of a residual, less the modes that detectors share."""

        def of_unit(unit: Sequence[Tile]) -> list[Array]:
            if unit[0].block is None or (power := own.powers(unit)) is None:
                return [self._of_tile(tile, residual(tile), 1.0) for tile in unit]
            return [
                binned_squares(power(row), unit[0].chunk.sample_rate_hz, self._edges_hz) for row in range(len(unit))
            ]

        return self._total(of_unit)

    def _summed(self, series: Callable[[Tile], tuple[Array, float]]) -> Periodogram:
        """``series`` gives a tile's samples, and the share of their power that is left in them."""
        return self._total(lambda unit: [self._of_tile(tile, *series(tile)) for tile in unit])

    def _of_tile(self, tile: Tile, values: Array, kept: float) -> Array:
        chunk = tile.chunk
        shaped, turns = (values.reshape(tile.rows, -1), tile.turns()) if chunk.circles else (values, None)
        part = binned_periodogram(shaped, chunk.sample_rate_hz, self._edges_hz, turns)
        part[2] *= chunk.joined_turns / kept
        return part

    def _total(self, of_unit: Callable[[Sequence[Tile]], list[Array]]) -> Periodogram:
        team, tiles = self._layout.team, self._tiles
        sums = np.zeros((3, len(self._stream.chunks), len(self._edges_hz) - 1))
        with team.together():
            for tile, part in zip(tiles, chain.from_iterable(team.map(of_unit, units(tiles))), strict=True):
                sums[:, tile.chunk_index] += part
        modes, log_frequency, power = team.sum(sums)
        return _as_recorded(Periodogram(modes, log_frequency, power, modes), self._stream.chunks)

    def estimate(
        self,
        sums: Periodogram,
        useful_cycles: float,
        per_chunk: bool,
        coarse: Mapping[str, Periodogram],
        even_rms: float,
    ) -> NoiseEstimate:
        """The sky has no power above ``useful_cycles`` a sample. ``coarse`` stands in for some detectors' sums.

        A detector's chunks with less white noise in a sample than ``even_rms`` all get the same white level.
        """
        chunks, team = self._stream.chunks, self._layout.team
        rows: dict[str, list[int]] = {}
        for row, chunk in enumerate(chunks):
            if sums.modes[row].any():
                rows.setdefault(chunk.detector, []).append(row)
        mine: dict[str, NoiseSpectrum] = {}
        with team.together():
            for name, own in team.share(list(rows.items()), [1] * len(rows)):
                given = _as_recorded(coarse[name][None], [chunks[own[0]]]) if name in coarse else sums[own]
                mine |= _detector_spectra([chunks[row] for row in own], given, useful_cycles, per_chunk, even_rms)
        spectra = dict(chain.from_iterable(share.items() for share in team.gather(mine)))
        fingerprints = {chunk_key(chunk): fingerprint(chunk) for chunk in chunks if chunk_key(chunk) in spectra}
        return NoiseEstimate(spectra=spectra, fingerprints=fingerprints, unit=self._stream.unit)


def _as_recorded(sums: Periodogram, chunks: Sequence[Chunk]) -> Periodogram:
    """An estimate describes the noise as it was before any time constant was undone."""
    tau_s = np.array([[chunk.undone_time_constant_s] for chunk in chunks])
    return replace(sums, power=sums.power / noise_gain(sums.frequency_hz, tau_s))


def _detector_spectra(
    chunks: Sequence[Chunk], sums: Periodogram, useful_cycles: float, per_chunk: bool, even_rms: float
) -> dict[str, NoiseSpectrum]:
    """The detector's own spectrum, then those of its chunks if they differ, or were asked for."""

    def fitted(own: Periodogram, chunk: Chunk) -> NoiseSpectrum:
        return fit_spectrum(own, chunk.noise.f_min_hz if chunk.noise else 0.0, useful_cycles * chunk.sample_rate_hz)

    if sums.modes.sum() < _FEWEST_MODES or not sums.power.any():
        raise TooLittleNoise(
            f"{chunks[0]}: 'signal' is too short, or has no noise, to estimate a spectrum; give a model instead"
        )
    whole, spectra = fitted(sums.pooled(), chunks[0]), {}
    if levels := chunk_levels(sums, whole.model):
        levels = levels.evened((even_rms / whole.model.net) ** 2 / chunks[0].sample_rate_hz)
        whole = fitted(replace(sums, power=sums.power / levels.factors(sums.frequency_hz)).pooled(), chunks[0])
    for row, chunk in enumerate(chunks if levels or per_chunk else ()):
        own = sums[row][sums.power[row] > 0]
        if per_chunk and own.modes.sum() >= _FEWEST_MODES:
            spectra[chunk_key(chunk)] = fitted(own, chunk)
        elif levels and own.modes.size:
            model, law = levels.of_chunk(row, whole.model), whole.fit.scaled(np.exp(levels.log_factors[row, -1] / 2))
            misfit = whole.misfit or "its shape changes from chunk to chunk" * bool(model.table)
            measured = model if misfit else levels.of_chunk(row, whole.tabulated())
            spectra[chunk_key(chunk)] = NoiseSpectrum(
                own.frequency_hz, own.power / own.modes, own.modes, law, measured, misfit
            )
    return {chunks[0].detector: whole} | spectra
