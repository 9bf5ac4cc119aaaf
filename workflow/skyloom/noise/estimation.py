"""Estimate the noise from the data: subtract a map, fit the rest, make a better map.

Iteration 0 is the paper's n~ = d - P (P^T P)^-1 P^T d. The later ones subtract the GLS map.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.parallel import Team, log
from skyloom.instrument.noise import NoiseModel
from skyloom.mapmaking.cg import Progress
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.setup import build_pointing, build_weights
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.signal.gaps import bridge_gaps, bridged_signal
from skyloom.mapmaking.signal.pointing import Pointing
from skyloom.mapmaking.solver import MapMaker
from skyloom.maps.pixels import in_nested_order
from skyloom.maps.skymap import SkyMap
from skyloom.noise.fit import BINS, binned_periodogram, fit_spectrum
from skyloom.noise.result import NoiseEstimate, chunk_key, fingerprint
from skyloom.noise.settings import NoiseSettings
from skyloom.simulation.survey import observe
from skyloom.streams.model import Chunk, Stream
from skyloom.streams.select import mask_sky

_FEWEST_MODES = 32
_NEGLIGIBLE_LOSS = 2e-3


def estimate_noise(
    stream: Stream,
    settings: MapSettings,
    *,
    iterations: int = NoiseSettings.iterations,
    per_chunk: bool = False,
    mask: SkyMap | None = None,
    comm: Any = None,
    threads: int | None = None,
) -> NoiseEstimate:
    """Spectra and fits for each detector, and for each chunk if asked. Every rank of ``comm`` must call this.

    ``settings`` describe the maps that are subtracted. Samples where ``mask`` is below one half are left out.
    Of the chunks' own noise models, only ``f_min_hz`` is used.
    """
    iterations = NoiseSettings(iterations=iterations, per_chunk=per_chunk).iterations
    if mask is not None:
        from skyloom.maps.resample import mask_weights  # healpy is slow to import

        stream = mask_sky(stream, in_nested_order(mask_weights(mask, mask.nside, stream.frame)) >= 0.5)
    unmodelled = stream.with_chunks(lambda chunk: replace(chunk, noise=None))
    pointing = build_pointing(unmodelled, settings, Team(comm, threads), long_tiles=True)
    spectra = _Spectra(stream, pointing, per_chunk)
    white = stream.with_chunks(lambda chunk: replace(chunk, noise=NoiseModel(net=1.0)))
    maker = MapMaker(stream, settings, pointing, build_weights(white, MapSettings(nside=1), pointing))
    unknowns = pointing.unknowns
    absorbed = (
        np.minimum(maker.equations.hits, pointing.stokes) @ unknowns.owned_pixels + unknowns.owned[unknowns.gaps].sum()
    )
    loss = float(pointing.team.sum(absorbed)) / maker.equations.samples
    if loss > 0.95:
        raise Refusal(f"{stream}: at 'nside' {settings.nside} the map absorbs nearly every good sample; lower nside")
    x = maker.binned(stream.chunks)
    estimate = spectra.fit(spectra.measure(stream.chunks, x, gaps_solved=False))
    for iteration in range(1, iterations + 1):
        log.info("noise iteration %d of %d", iteration, iterations)
        modelled = estimate.apply(stream)
        maker = MapMaker(stream, settings, pointing, build_weights(modelled, MapSettings(nside=1), pointing))
        x = _gls_map(maker, stream.chunks, x if iteration > 1 else None)
        sums = spectra.measure(stream.chunks, x)
        if loss > _NEGLIGIBLE_LOSS:
            # The map and the gaps take part of the noise with them. Known noise shows how much, at each frequency.
            probe = observe(modelled, None, ("probe",)).chunks
            whole, left = spectra.measure(probe, None), spectra.measure(probe, _gls_map(maker, probe, None))
            sums[:, 2] *= np.divide(whole[:, 2], left[:, 2], out=np.ones_like(left[:, 2]), where=left[:, 2] > 0)
        estimate = spectra.fit(sums)
    return estimate


def _gls_map(maker: MapMaker, chunks: Sequence[Chunk], guess: Array | None) -> Array:
    b = maker.right_hand_side(chunks)
    state = maker.iterate(b, None if guess is None else Progress(guess, b - maker.apply(guess)))
    maker.require_convergence(state)
    return state.x


class _Spectra:
    """Periodograms summed by detector, and by chunk if asked."""

    def __init__(self, stream: Stream, pointing: Pointing, per_chunk: bool) -> None:
        self._stream, self._pointing = stream, pointing
        self._chunk_of: dict[str, Chunk] = {}
        for chunk in stream.chunks:
            self._chunk_of.setdefault(chunk.detector, chunk)
            if per_chunk:
                self._chunk_of[chunk_key(chunk)] = chunk
        self._rows = {key: row for row, key in enumerate(self._chunk_of)}

    def measure(self, chunks: Sequence[Chunk], x: Array | None, gaps_solved: bool = True) -> Array:
        """Of d - P x; or, without ``x``, of d itself, flagged samples too."""

        def add(tile: Tile, sums: Array) -> None:
            chunk = chunks[tile.chunk_index]
            kept = 1.0
            if x is None:
                residual = chunk.values("signal", tile.start, tile.stop, None)
            else:
                pointing = self._pointing.of(tile)
                residual = (bridged_signal(chunk, tile) - pointing.samples(x))[tile.core]
                bad = self._pointing.is_flagged(pointing.places[tile.core])
                if not gaps_solved and not bad.all():
                    bridge_gaps(residual, bad, tile)
                    kept = 1 - bad.mean()
            if chunk.circles:
                part = binned_periodogram(residual.reshape(tile.rows, -1), chunk.sample_rate_hz, tile.turns())
            else:
                part = binned_periodogram(residual, chunk.sample_rate_hz)
            part[2] *= chunk.joined_turns / kept
            for key in {chunk.detector, chunk_key(chunk)} & self._rows.keys():
                sums[self._rows[key]] += part

        return self._pointing.team.sum(self._pointing.accumulate(add, (len(self._rows), 3, BINS)))

    def fit(self, sums: Array) -> NoiseEstimate:
        spectra = {}
        for (key, chunk), own in zip(self._chunk_of.items(), sums, strict=True):
            if key == chunk.detector and own[0].any() and (own[0].sum() < _FEWEST_MODES or not own[2].any()):
                raise Refusal(
                    f"{chunk}: 'signal' is too short, or has no noise, to estimate a spectrum; give a model instead"
                )
            if own[0].sum() >= _FEWEST_MODES and own[2].any():  # a shorter chunk takes its detector's fit
                spectra[key] = fit_spectrum(own, chunk.noise.f_min_hz if chunk.noise else 0.0)
        fingerprints = {key: fingerprint(self._chunk_of[key]) for key in spectra if "/" in key}
        return NoiseEstimate(spectra=spectra, fingerprints=fingerprints, unit=self._stream.unit)
