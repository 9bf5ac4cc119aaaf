"""Simulated streams, d = P m + n. Samples are made when they are read."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from skyloom.core.arrays import Array, slabs
from skyloom.core.errors import Refusal
from skyloom.core.frames import Angles, rotate
from skyloom.core.units import unit_factor
from skyloom.maps.pixels import in_nested_order, nested_pixels
from skyloom.maps.skymap import UNSEEN, SkyMap
from skyloom.simulation.arrays import shares_of
from skyloom.simulation.beams import SharpSky
from skyloom.simulation.noise import Key, circle_noise, shared_noise, stream_noise
from skyloom.simulation.settings import NoisePiece, Simulation
from skyloom.simulation.smooth import SmoothSky
from skyloom.simulation.uncalibrated import in_orbit, uncalibrated
from skyloom.streams.columns import Computed
from skyloom.streams.groups import shares_noise, simultaneous
from skyloom.streams.lag import as_recorded
from skyloom.streams.model import Chunk, Circles, Stream
from skyloom.streams.track import Track

Sky: TypeAlias = SkyMap | SmoothSky | SharpSky


def scan_frame(settings: Simulation) -> str:
    return "equatorial" if settings.scan in ("balloon", "ground") else "ecliptic"


def empty_survey(settings: Simulation) -> Stream:
    """Pointing and noise models, with a signal of zero."""
    rate_hz, period_samples = settings.sample_rate_hz, round(settings.period_s * settings.sample_rate_hz)
    turn_s = 60 / settings.spinner.spin_rpm
    if settings.circles:
        period_samples = round(turn_s * rate_hz)
        rate_hz = period_samples / turn_s
    pieces = settings.noise_pieces or [NoisePiece()]
    chunks, beams = [], settings.beams
    shares = shares_of(settings.detectors, settings.shared_modes, settings.seed)
    for detector, shared in zip(settings.detectors, shares, strict=True):
        for number, (first, last) in enumerate(slabs(0, settings.periods, settings.chunk_periods or settings.periods)):
            track = Track(
                **{settings.scan: getattr(settings, settings.scan)},
                detector=detector,
                sample_rate_hz=rate_hz,
                period_samples=period_samples,
                first_sample=first * period_samples,
                hwp_hz=settings.hwp_hz,
            )
            piece, length = pieces[number % len(pieces)], (last - first) * period_samples
            turns = np.full(last - first, settings.period_s / turn_s)
            chunks.append(
                Chunk(
                    signal=Computed(length, lambda lo, hi: np.zeros(hi - lo)),
                    detector=detector.name,
                    name=f"{number:05d}",
                    sample_rate_hz=rate_hz,
                    start_s=first * settings.period_s,
                    pol_efficiency=detector.pol_efficiency,
                    noise=replace(
                        detector.noise.scaled(piece.net_factor),
                        knee_hz=detector.knee_hz * piece.knee_factor,
                        shared=shared,
                    ),
                    flags=track.flags(length),
                    beam=beams.get(detector.name),
                    circles=Circles(period_samples, turns) if settings.circles else None,
                    # Circles are drawn as `average` would leave them.
                    time_constant_s=0.0 if settings.circles else detector.time_constant_s,
                    undone_time_constant_s=detector.time_constant_s if settings.circles else 0.0,
                    file="simulation",
                    **track.columns(length),
                )
            )
    survey = Stream(chunks=chunks, frame=scan_frame(settings), unit="uK")
    return in_orbit(survey) if settings.orbital_dipole else survey


def observe(survey: Stream, sky: Sky | None, noise_key: Key | None) -> Stream:
    """The survey's pointing and flags, with a new signal: the sky, noise of each chunk's model, or both.

    A detector's noise runs on from each of its chunks into the next.
    """
    scan = None if sky is None else _scanner(sky, survey)
    elapsed: Counter[str] = Counter()

    group_starts = _group_starts(survey)

    def fill(chunk: Chunk) -> Chunk:
        first = elapsed[chunk.detector]
        elapsed[chunk.detector] += len(chunk)

        def signal(start: int, stop: int) -> Array:
            samples = np.zeros(stop - start) if noise_key is None else _noise(chunk, noise_key, first, start, stop)
            if noise_key is not None and chunk in group_starts and chunk.noise:
                shares, at = chunk.noise.scaled(chunk.joined_turns**-0.5).shared, group_starts[chunk]
                shared = partial(shared_noise, shares, chunk.sample_rate_hz, noise_key)
                samples += as_recorded(chunk, lambda lo, hi: shared(at + lo, at + hi), start, stop)
            if scan:
                samples += as_recorded(chunk, lambda lo, hi: scan(chunk, lo, hi), start, stop)
            return samples

        return replace(chunk, signal=Computed(len(chunk), signal))

    return survey.with_chunks(fill)


def _group_starts(survey: Stream) -> dict[Chunk, int]:
    """Where each chunk that shares noise begins in the modes' streams, which run on from group to group."""
    chunks, starts, elapsed = list(filter(shares_noise, survey.chunks)), dict[Chunk, int](), 0
    for group in simultaneous(chunks):
        starts |= {chunks[index]: elapsed for index in group}
        elapsed += len(chunks[group[0]])
    return starts


def _noise(chunk: Chunk, key: Key, first: int, start: int, stop: int) -> Array:
    if chunk.noise is None:
        raise Refusal(f"{chunk}: attribute 'net' is missing; add a noise model, or pass --noise")
    chunk.noise.check(str(chunk))
    key = (*key, "noise", chunk.detector)
    if chunk.circles is None:
        return stream_noise(
            chunk.noise.scaled(chunk.joined_turns**-0.5), chunk.sample_rate_hz, key, first + start, first + stop
        )
    bins = chunk.circles.bins
    turns = chunk.circles.turns[start // bins : -(-stop // bins)]
    circles = circle_noise(
        chunk.noise.as_independent(chunk.sample_rate_hz),
        chunk.sample_rate_hz,
        key,
        -(-first // bins) + start // bins,
        turns,
        bins,
    )
    return circles[start % bins :][: stop - start]


def _scanner(sky: Sky, survey: Stream) -> Callable[[Chunk, int, int], Array]:
    if not (sky.frame and sky.unit):
        raise Refusal(f"{sky.source}: 'COORDSYS' or 'TUNIT1' is missing; give the sky's frame and unit")
    factor = unit_factor(sky.unit, survey.unit, sky.source)
    if isinstance(sky, SkyMap) and any(chunk.beam for chunk in survey.chunks):
        sky = SharpSky.of_map(sky)
    if isinstance(sky, SharpSky):
        sharp = sky
        return lambda chunk, start, stop: factor * sharp.scanned(chunk, start, stop, survey.frame)
    read, polarised = (sky.at, sky.polarised) if isinstance(sky, SmoothSky) else _pixel_reader(sky)

    def scan(chunk: Chunk, start: int, stop: int) -> Array:
        angles = chunk.angles(start, stop, chunk.bad(start, stop), polarised and chunk.psi is not None)
        intensity, polarisation = read(rotate(angles, survey.frame, str(sky.frame)))
        return factor * (intensity + chunk.pol_efficiency * polarisation)

    return scan


def _pixel_reader(sky: SkyMap) -> tuple[Callable[[Angles], tuple[Array, Array | float]], bool]:
    """What ``SmoothSky.at`` and ``polarised`` are for a sky that is constant in pixels."""
    nested = in_nested_order(sky.values)
    nested[nested == UNSEEN] = 0

    def read(angles: Angles) -> tuple[Array, Array | float]:
        pixels = nested_pixels(sky.nside, angles)
        if angles.psi is None:
            return nested[0, pixels], 0.0
        i, q, u = (stokes[pixels] for stokes in nested)
        return i, q * np.cos(2 * angles.psi) + u * np.sin(2 * angles.psi)

    return read, len(nested) == 3


def simulated_stream(
    settings: Simulation, sky: SkyMap | None = None, like: Stream | None = None, theory: Array | None = None
) -> Stream:
    """``theory`` saves computing the spectra again. A sky found smooth in ``like`` is drawn smooth."""
    survey, seen = like or empty_survey(settings), None
    if settings.content != "noise":
        seen = sky or _drawn_sky(settings, survey, theory)
    noise_key = None if settings.content == "signal" else (settings.seed, settings.realisation)
    if settings.is_uncalibrated:
        return uncalibrated(observe(survey, seen, None), observe(survey, None, noise_key), settings)
    return observe(survey, seen, noise_key)


def _drawn_sky(settings: Simulation, survey: Stream, theory: Array | None) -> Sky:
    from skyloom.simulation.sky import SkyModel  # it imports astropy, which a given sky does not need

    model = SkyModel(settings.sky, settings.seed, survey.frame, theory)
    return model.for_survey(survey, settings.realisation)
