"""The observer's velocity, from the stream or from its times, and the dipoles that it gives."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.frames import rotation_matrix, to_vectors
from skyloom.core.parallel import log
from skyloom.core.units import unit_factor
from skyloom.instrument.dipole import UK_PER_KMS, dipole_uk, solar_velocity_kms
from skyloom.streams.columns import Computed
from skyloom.streams.model import Chunk, Stream

Observer = Literal["earth", "l2"]

_DAY_S, _UNIX_JD, _MJD_JD = 86400.0, 2440587.5, 2400000.5
_YEARS_JD = (2441683.5, 2480764.5)  # 1973 to 2080, in which no count of seconds fits two of the clocks
_KNOT_S = 3600.0
_L2_FACTOR = 1.01  # its distance from the Sun, over that of the Earth and Moon
_FASTEST_KMS = 100.0


def dipoles(frame: str, unit: str, solar_change_uk: Array | float = 0.0) -> Callable[[Chunk, int, int], Array]:
    """A reader of the solar and orbital dipoles in samples ``start:stop`` of a chunk."""
    solar_kms = (solar_velocity_kms(frame) + solar_change_uk / UK_PER_KMS)[:, None]
    factor = unit_factor("uK", unit, "the dipole")

    def read(chunk: Chunk, start: int, stop: int) -> Array:
        bad = chunk.bad(start, stop)
        orbit_kms = chunk.values("velocity_kms", start, stop, bad).T
        if (fastest := np.abs(orbit_kms).max(initial=0)) > _FASTEST_KMS:
            raise Refusal(f"{chunk}: 'velocity_kms' reaches {fastest:.4g}; give km/s, relative to the Sun, not the CMB")
        return factor * dipole_uk(to_vectors(chunk.angles(start, stop, bad))[0], solar_kms + orbit_kms)

    return read


def with_velocity(stream: Stream, observer: Observer = "earth") -> Stream:
    """Chunks without a velocity of their own get the ephemeris's."""
    columns: dict[tuple[float | None, float, int], Computed] = {}

    def change(chunk: Chunk) -> Chunk:
        if chunk.velocity_kms is not None:
            return chunk
        if chunk.circles or chunk.joined_turns != 1:
            raise Refusal(f"{chunk}: has no 'velocity_kms', and circles have no times; calibrate before averaging")
        key = chunk.start_s, chunk.sample_rate_hz, len(chunk)
        if key not in columns:
            start_jd = _start_jd(chunk)
            if not columns:
                date = np.datetime64(int((start_jd - _UNIX_JD) * _DAY_S), "s")
                log.warning(
                    "%s: has no 'velocity_kms', so the ephemeris gives that of observer %s from %s on; check both",
                    *(chunk, observer, date),
                )
            columns[key] = _from_ephemeris(start_jd, *key[1:], observer, stream.frame)
        return replace(chunk, velocity_kms=columns[key])

    return stream.with_chunks(change)


def _start_jd(chunk: Chunk) -> float:
    """Importers keep a file's own clock: Unix time, or seconds from MJD 0 or JD 0."""
    for zero_jd in (_UNIX_JD, _MJD_JD, 0.0):
        if chunk.start_s is not None and _YEARS_JD[0] <= (day := zero_jd + chunk.start_s / _DAY_S) < _YEARS_JD[1]:
            return day
    clock = "is missing" if chunk.start_s is None else f"is {chunk.start_s:.6g}, which is no date from 1973 to 2080"
    raise Refusal(
        f"{chunk}: dataset 'velocity_kms' is missing, and 'start_s' {clock}; "
        "add the velocity relative to the Sun, or give Unix time"
    )


def _from_ephemeris(start_jd: float, rate_hz: float, length: int, observer: Observer, frame: str) -> Computed:
    """astropy's built-in series. The clock is taken as TDB, which needs no table, and turns the velocity by 3"."""
    from astropy.coordinates import get_body_barycentric_posvel  # slow to import
    from astropy.time import Time

    knots_s = _KNOT_S * np.arange(length / rate_hz // _KNOT_S + 2)
    times = Time(start_jd, knots_s / _DAY_S, format="jd", scale="tdb")
    body, factor = ("earth", 1.0) if observer == "earth" else ("earth-moon-barycenter", _L2_FACTOR)
    equatorial_kms = factor * get_body_barycentric_posvel(body, times, "builtin")[1].xyz.to_value("km/s")
    at_knots = rotation_matrix("equatorial", frame) @ equatorial_kms

    def read(start: int, stop: int) -> Array:
        return np.stack([np.interp(np.arange(start, stop) / rate_hz, knots_s, part) for part in at_knots], axis=1)

    return Computed(length, read)
