"""What calibration takes out: the dipoles of the observer's motion, and gains that drift."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.frames import rotation_matrix
from skyloom.simulation.seeds import generator
from skyloom.simulation.settings import Gains, Simulation
from skyloom.streams.columns import Computed
from skyloom.streams.lag import as_recorded
from skyloom.streams.model import Chunk, Stream
from skyloom.streams.motion import dipoles, with_velocity
from skyloom.streams.track import Track

_ORBIT_KMS, _YEAR_DAYS = 29.78, 365.25
_WAVES = 16


def in_orbit(survey: Stream) -> Stream:
    """With the velocity of a circular orbit, on which a satellite's scan keeps facing away from the Sun."""
    columns: dict[str, Computed] = {}

    def change(chunk: Chunk) -> Chunk:
        track = chunk.pointing
        assert isinstance(track, Track)
        if track.spinner:  # whose axis leaps ahead of the Sun's direction, and waits for it
            step_rad, lead = np.radians(track.spinner.step_arcmin / 60) / track.period_samples, track.period_samples / 2
        else:
            days = track.precessing.orbit_days if track.precessing else _YEAR_DAYS
            step_rad, lead = 2 * np.pi / (86400 * days * track.sample_rate_hz), 0

        def velocity_kms(start: int, stop: int) -> Array:
            longitude = step_rad * (np.arange(start, stop) + (track.first_sample - lead))
            ecliptic = np.copysign(_ORBIT_KMS, step_rad) * np.c_[-np.sin(longitude), np.cos(longitude), 0 * longitude]
            return ecliptic if survey.frame == "ecliptic" else ecliptic @ rotation_matrix("ecliptic", survey.frame).T

        return replace(chunk, velocity_kms=columns.setdefault(chunk.name, Computed(len(chunk), velocity_kms)))

    return survey.with_chunks(change)


def true_gains(settings: Gains, seed: int, detector: str) -> Callable[[Array], Array]:
    """A detector's gain by the number of the period. Like the foregrounds, it is the same in every realisation."""
    random = generator(seed, "gains", detector)
    level = 1 + settings.spread * random.standard_normal()
    rates, phases = random.standard_normal(_WAVES) / settings.drift_periods, random.uniform(0, 2 * np.pi, _WAVES)

    def gains(periods: Array) -> Array:
        numbers, places = np.unique(periods.astype(int), return_inverse=True)
        drift = np.sqrt(2 / _WAVES) * np.cos(np.outer(numbers, rates) + phases).sum(axis=1)
        jitter = np.array([generator(seed, "gains", detector, number).standard_normal() for number in numbers])
        return (level + settings.drift * drift + settings.jitter * jitter)[places]

    return gains


def uncalibrated(sky: Stream, noise: Stream, settings: Simulation) -> Stream:
    """gain * (sky + dipoles) + noise, from two signals on one survey."""
    sky = with_velocity(sky) if settings.orbital_dipole else sky
    dipole = dipoles(sky.frame, sky.unit) if settings.orbital_dipole else None
    gains = {name: true_gains(settings.gains, settings.seed, name) for name in sky.detectors if settings.gains.vary}

    def change(chunk: Chunk, of_noise: Chunk) -> Chunk:
        def signal(start: int, stop: int) -> Array:
            samples = chunk.signal[start:stop]
            if dipole:
                samples = samples + as_recorded(chunk, lambda lo, hi: dipole(chunk, lo, hi), start, stop)
            if gains:
                samples = samples * gains[chunk.detector](chunk.values("period", start, stop, chunk.bad(start, stop)))
            return samples + of_noise.signal[start:stop]

        return replace(chunk, signal=Computed(len(chunk), signal))

    return replace(sky, chunks=[change(*pair) for pair in zip(sky.chunks, noise.chunks, strict=True)])
