"""Estimate the noise from the data: subtract a map, fit the rest, make a better map."""

from dataclasses import replace
from typing import Any, Literal

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.parallel import Team, log
from skyloom.mapmaking.search import findings_of, report
from skyloom.mapmaking.settings import MapSettings, refuse_sources_under_beams
from skyloom.mapmaking.sources import masked_sources
from skyloom.maps.skymap import SkyMap, as_map
from skyloom.noise.jumps import find_jumps
from skyloom.noise.modes.gains import checked_gains, warn_of_gains
from skyloom.noise.modes.places import places_deg
from skyloom.noise.result import NoiseEstimate, divided_by_gains
from skyloom.noise.rounds import Rounds
from skyloom.noise.settings import NoiseSettings
from skyloom.streams.constant import without_constant
from skyloom.streams.held import with_short_chunks_held
from skyloom.streams.model import Stream
from skyloom.streams.select import kept_sky, mask_sky

_MOST_NAMED = 5


def estimate_noise(
    stream: Stream,
    settings: MapSettings,
    *,
    iterations: int = NoiseSettings.iterations,
    per_chunk: bool = False,
    shared_modes: int | Literal["auto"] = "auto",
    mode_gains: bool = False,
    mask: SkyMap | None = None,
    source_mask: SkyMap | None = None,
    comm: Any = None,
    threads: int | None = None,
) -> NoiseEstimate:
    """Spectra and models for each detector, and for chunks that differ. Every rank of ``comm`` must call this.

    ``settings`` and ``source_mask`` describe the maps that are subtracted, as for ``make_map``. With no ``iterations``,
    that is only the binned map. Samples where ``mask`` is below one half are left out. ``per_chunk`` fits every chunk
    on its own. Of the chunks' own noise models, only ``f_min_hz`` is used.

    ``shared_modes`` is the number of modes that simultaneous detectors share. With ``mode_gains``, the couplings to
    their common mode are taken as gains, by which ``NoiseEstimate.apply`` divides the signal.
    """
    options = NoiseSettings(
        iterations=iterations, per_chunk=per_chunk, shared_modes=shared_modes, mode_gains=mode_gains
    )
    team = Team(comm, threads)
    refuse_sources_under_beams(settings, source_mask)
    varying = without_constant(with_short_chunks_held(stream), team)
    used = _unmasked(varying, mask if mask is None else as_map(mask, "mask"))
    sources = masked_sources(source_mask, stream, settings.nside)
    rounds, findings, gains = _in_rounds(used, settings, options, team, sources), None, {}
    if options.mode_gains:
        gains = checked_gains(rounds.shares, stream)
        rounds = _in_rounds(divided_by_gains(used, gains), settings, options, team, sources)
    elif rounds.fit:
        warn_of_gains(rounds.fit, rounds.shares)
    if rounds.fit:
        report(rounds.fit, rounds.gain)
    if rounds.fit and not settings.deconvolve_beams:
        findings = findings_of(rounds.fit)
        if mask is not None:  # the map will see sky that this fit did not
            settled = findings.pointing == "bilinear" or settings.pointing != "auto"
            findings = replace(findings, sources=None) if settled else None
    estimate = rounds.estimate(options.per_chunk)
    del rounds  # frees the pointing
    _say_what_failed(estimate, stream)
    if jumps := find_jumps(used, settings, team, under_modes=bool(estimate.shared_modes)):
        log.warning(
            "%s: the level of 'signal' jumps across %d gaps, which passes for red noise, and a map under this "
            "estimate may lose most of its sky; run `skyloom clean` first, or give each scan a chunk of its own",
            stream,
            len(jumps),
        )
    places = team.on_root(lambda: places_deg(varying, estimate.shares))
    dropped = tuple(name for name in stream.detectors if name not in varying.detectors)
    return replace(estimate, findings=findings, dropped=dropped, gains=gains, places_deg=places)


def _in_rounds(stream: Stream, settings: MapSettings, options: NoiseSettings, team: Team, sources: Array) -> Rounds:
    wanted = None if options.shared_modes == "auto" else options.shared_modes
    rounds, number = Rounds(stream, settings, team, sources, wanted if options.iterations else 0), 0
    if options.iterations:
        rounds.start()
    else:
        rounds.start_from_binned_map()
    # What the beams leave in the first, pixelised map passes for noise, and takes more rounds to clear.
    most = options.iterations * (2 if settings.deconvolve_beams else 1)
    while ((number := number + 1) <= most and not rounds.is_settled) or rounds.is_coarse:
        log.info("noise iteration %d of at most %d", number, max(number, most))
        last = number >= most
        fit = rounds.fit_beams() if settings.deconvolve_beams else rounds.fit_sky(last=last)
        # A first model of shared noise can be far too loud, and a draw from it would keep it so.
        rounds.measure_noise(fit, restore=last or not rounds.is_coarse)
        del fit  # so that the next round can free its memory
    return rounds


def _unmasked(stream: Stream, mask: SkyMap | None) -> Stream:
    if mask is None:
        return stream
    masked = mask_sky(stream, kept_sky(mask, stream.frame))
    for detector in stream.detectors:
        before, after = (
            all(chunk.is_dead() for chunk in part.chunks if chunk.detector == detector) for part in (stream, masked)
        )
        if after and not before:
            raise Refusal(
                f"{mask.source}: 'mask' cuts every sample of detector {detector}, so its noise cannot be estimated; "
                "use a smaller mask (1 keeps, 0 cuts), or give it as --source-mask"
            )
    return masked


def _say_what_failed(estimate: NoiseEstimate, stream: Stream) -> None:
    failed = [(name, spectrum.misfit) for name, spectrum in estimate.spectra.items() if spectrum.misfit]
    detectors = [(name, why) for name, why in failed if "/" not in name]
    for name, why in detectors[:_MOST_NAMED]:
        log.warning("%s: the 1/f law does not fit detector %s: %s; its measured spectrum is used", stream, name, why)
    if len(detectors) > _MOST_NAMED:
        log.warning("%s: nor does it fit %d more detectors, listed in the record", stream, len(detectors) - _MOST_NAMED)
    if estimate.shared_modes:
        log.info("the detectors share %d mode(s) of noise", estimate.shared_modes)
    if chunks := sum("/" in name for name in estimate.spectra):
        log.info("%d chunks have noise models of their own", chunks)
