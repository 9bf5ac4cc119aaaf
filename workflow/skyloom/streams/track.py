"""Where a detector points, as a function of the sample number alone.

Every scan turns the focal plane about an axis: the spin axis, or the zenith.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pydantic import SerializerFunctionWrapHandler, model_serializer

from skyloom.core.arrays import Array, slabs
from skyloom.core.compiled import exact_kernel, inlined
from skyloom.core.frames import Angles
from skyloom.core.sections import Section
from skyloom.core.trigonometry import arctan2, cos_sin
from skyloom.instrument.beams import BEAM_KEYS
from skyloom.instrument.detector import Detector
from skyloom.instrument.scans import Balloon, Ground, Precessing, Spinner
from skyloom.streams.columns import Computed, Derived
from skyloom.streams.model import polarised_pointing

_SIDEREAL_DAY_S = 86164.0905
_START_LONGITUDE_RAD = 2.1e-4  # off zero, so that no sample falls exactly on a pixel's edge
_CACHED_SAMPLES, _BLOCK = 1 << 15, 256  # that stay in the second-level cache, and in the first
_DRIFT_PERIODS = 1.37  # incommensurate with the repointing


class Attitude(NamedTuple):
    """The axis, the boresight's distance from it, and its phase about it, from north; radians."""

    longitude: Array
    latitude: Array
    opening: Array
    phase: Array


class Track(Section):
    """One chunk's pointing. Simulated files store this in place of the angles."""

    spinner: Spinner | None = None
    balloon: Balloon | None = None
    precessing: Precessing | None = None
    ground: Ground | None = None
    detector: Detector
    sample_rate_hz: float
    period_samples: int
    first_sample: int = 0
    hwp_hz: float = 0.0

    @model_serializer(mode="wrap")
    def _as_stored(self, usual: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Version 1.0.0 refuses a key that it does not know, even an empty one."""
        stored = {key: value for key, value in usual(self).items() if key not in ("precessing", "ground") or value}
        for key in ("time_constant_s", *BEAM_KEYS):  # the chunk holds them
            del stored["detector"][key]
        return stored

    def __call__(self, start: int, stop: int, polarised: bool) -> Angles:
        angles, plane = np.empty((2 + polarised, stop - start)), self._focal_plane()
        self._fill(angles, start, lambda samples: _look(*self._attitude(samples), *plane, polarised)[: len(angles)])
        if polarised and self.hwp_hz:
            angles[2] += self._plate_psi(self._samples(start, stop))
        return Angles(*angles)

    def _fill(self, out: Array, start: int, of_samples: Callable[[Array], Array]) -> Array:
        """Fill the last axis with a function of the attitude. Where a period's turns repeat, one is worked out."""
        stop, turn = start + out.shape[-1], self._repeating_turn()
        if not turn:
            for first, last in slabs(start, stop, _CACHED_SAMPLES):
                out[..., first - start : last - start] = of_samples(self._samples(first, last))
            return out
        period_start = start - (self.first_sample + start) % self.period_samples
        for edge in range(period_start, stop, self.period_samples):
            first, last = max(edge, start), min(edge + self.period_samples, stop)
            once = of_samples(self._samples(first, min(first + turn, last)))
            for lo, hi in slabs(first - start, last - start, turn):
                out[..., lo:hi] = once[..., : hi - lo]
        return out

    def _repeating_turn(self) -> int:
        """The samples in a turn, if each period repeats it exactly and often enough to gain by that; else zero."""
        scan = self.spinner
        if not scan or scan.wobble_arcmin or scan.spin_drift:
            return 0
        turn = self.sample_rate_hz * 60 / scan.spin_rpm
        gains = turn >= _BLOCK and self.period_samples >= max(2 * turn, _CACHED_SAMPLES)
        return int(turn) if gains and turn == int(turn) else 0

    def _plate_psi(self, samples: Array) -> Array:
        """An ideal plate mirrors the polariser about its own axis."""
        turned = 4 * np.pi * _fraction(samples * (self.hwp_hz / self.sample_rate_hz))
        return turned - 2 * np.radians(self.detector.pol_angle_deg)

    def columns(self, length: int) -> dict[str, Any]:
        """The fields of a Chunk that this track supplies."""
        readers: dict[str, Any] = {
            "period": lambda lo, hi: self._fill(np.empty(hi - lo, np.int32), lo, self.period),
        }
        if self.hwp_hz:
            readers["plate_psi"] = lambda lo, hi: self._plate_psi(self._samples(lo, hi))
        if spinner := self.spinner:
            readers["phase"] = lambda lo, hi: self._fill(np.empty(hi - lo), lo, partial(_spin_phase, self, spinner))
        elif not self.precessing:  # whose turns do not repeat, so that their phase is of no use
            readers["azimuth"] = lambda lo, hi: -self._attitude(self._samples(lo, hi)).phase
        return polarised_pointing(length, self) | {
            name: Derived(length, read, self, name) for name, read in readers.items()
        }

    def flags(self, length: int) -> Computed | None:
        """The turnarounds of a ground scan. They are stored, unlike the columns above, since cleaning adds to them."""
        if not (scan := self.ground) or not scan.turnaround_s:
            return None
        return Computed(length, lambda lo, hi: _throw(scan, self._samples(lo, hi) / self.sample_rate_hz)[1])

    def period(self, samples: Array) -> Array:
        return (samples / self.period_samples).astype(np.int32)

    def _samples(self, start: int, stop: int) -> Array:
        return np.arange(self.first_sample + start, self.first_sample + stop, dtype=float)

    def _attitude(self, samples: Array) -> Attitude:
        if self.precessing:
            return _precess(self.precessing, samples / self.sample_rate_hz)
        if self.ground:
            return _constant_elevation(self, self.ground, samples)
        return _spin(self, self.spinner, samples) if self.spinner else _sweep(self, samples)

    def _focal_plane(self) -> tuple[Array, Array]:
        """Line of sight and polariser, along (away from the axis, the scan, the boresight)."""
        detector = self.detector
        offset, direction, angle = np.radians(
            [detector.offset_deg, detector.offset_direction_deg, detector.pol_angle_deg]
        )
        outward = np.array([np.cos(direction), np.sin(direction), 0])
        across, boresight = np.array([-outward[1], outward[0], 0]), np.array([0, 0, 1])
        tilted = np.cos(offset) * outward - np.sin(offset) * boresight
        sight = np.sin(offset) * outward + np.cos(offset) * boresight
        return sight, np.cos(angle - direction) * tilted + np.sin(angle - direction) * across


def _fraction(values: Array) -> Array:
    return values - np.floor(values)


def _spin_phase(track: Track, scan: Spinner, samples: Array) -> Array:
    turn = track.sample_rate_hz * 60 / scan.spin_rpm
    if scan.spin_drift:
        scale = _DRIFT_PERIODS * track.period_samples / (2 * np.pi)
        samples = samples + scan.spin_drift * scale * np.sin(samples / scale)
    return _within_turn(samples, turn)


@exact_kernel
def _within_turn(samples: Array, turn: float) -> Array:
    """In radians. In this form, turns of a whole number of samples repeat to the last bit."""
    phase = np.empty(samples.size)
    for i in range(samples.size):
        phase[i] = (samples[i] - np.floor(samples[i] / turn) * turn) * (2 * np.pi / turn)
    return phase


def _spin(track: Track, scan: Spinner, samples: Array) -> Attitude:
    first, last = track.period(samples[[0, -1]]) if len(samples) else (0, -1)
    steps = np.arange(first, last + 1)
    lengths = np.diff(np.searchsorted(samples, np.arange(first, last + 2.0) * track.period_samples))
    cone, around = np.radians(scan.precession_deg), 2 * np.pi * steps / scan.precession_periods
    longitude = _START_LONGITUDE_RAD + np.radians(scan.step_arcmin / 60) * steps
    longitude = np.repeat(longitude + np.arctan(np.tan(cone) * np.sin(around)), lengths)
    latitude = np.repeat(np.arcsin(np.sin(cone) * np.cos(around)), lengths)
    if scan.wobble_arcmin:
        nutation = samples * (2 * np.pi / (scan.wobble_period_s * track.sample_rate_hz))
        longitude += np.radians(scan.wobble_arcmin / 60) * np.cos(nutation)
        latitude += np.radians(scan.wobble_arcmin / 60) * np.sin(nutation)
    opening = np.full(len(samples), np.radians(scan.opening_angle_deg))
    return Attitude(longitude, latitude, opening, _spin_phase(track, scan, samples))


def _precess(scan: Precessing, time_s: Array) -> Attitude:
    """The spin axis circles the direction away from the Sun, which moves along the ecliptic."""
    cone, around = np.radians(scan.precession_deg), 2 * np.pi * _fraction(time_s / scan.precession_period_s)
    cos_around, sin_around = np.cos(around), np.sin(around)
    anti_sun = _START_LONGITUDE_RAD + 2 * np.pi * time_s / (86400 * scan.orbit_days)
    # The spin counts from the side that faces the cone's centre. This is that side's angle from north.
    inward = np.pi + np.arctan2(sin_around, np.cos(cone) * cos_around)
    return Attitude(
        longitude=anti_sun - np.arctan(np.tan(cone) * sin_around),
        latitude=np.arcsin(np.sin(cone) * cos_around),
        opening=np.full(len(time_s), np.radians(scan.opening_angle_deg)),
        phase=inward + 2 * np.pi * _fraction(time_s * scan.spin_rpm / 60),
    )


def _sweep(track: Track, samples: Array) -> Attitude:
    scan = track.balloon or Balloon()
    time_s = samples / track.sample_rate_hz
    sidereal = time_s * (2 * np.pi / _SIDEREAL_DAY_S + np.radians(scan.drift_deg_per_day) / 86400)
    latitude, dec = np.radians([scan.latitude_deg, scan.target_dec_deg])
    hour = sidereal - np.radians(scan.target_ra_deg)
    centre = _azimuth(hour, dec, latitude)
    triangle = np.abs(2 * _fraction(time_s * scan.speed_deg_per_s / (2 * scan.sweep_deg)) - 1) - 0.5
    elevation = np.radians(scan.elevations_deg)[track.period(samples) % len(scan.elevations_deg)]
    # Azimuth runs from north to east, against the right-handed phase.
    phase = -(centre + np.radians(scan.sweep_deg) * triangle)
    return Attitude(sidereal, np.full(len(samples), latitude), np.pi / 2 - elevation, phase)


def _azimuth(hour: Array, dec: float, latitude: float) -> Array:
    return np.arctan2(-np.sin(hour), np.tan(dec) * np.cos(latitude) - np.sin(latitude) * np.cos(hour))


def _constant_elevation(track: Track, scan: Ground, samples: Array) -> Attitude:
    period, (latitude, dec) = track.period(samples), np.radians([scan.latitude_deg, scan.target_dec_deg])
    which = period // 2 % len(scan.elevations_deg)
    hour = scan.hour_angles_rad()[which] * np.where(period % 2, 1, -1)  # the target's, in the middle of the period
    from_middle_s = (samples - (period + 0.5) * track.period_samples) / track.sample_rate_hz
    sidereal = np.radians(scan.target_ra_deg) + hour + from_middle_s * (2 * np.pi / _SIDEREAL_DAY_S)
    azimuth = _azimuth(hour, dec, latitude) + np.radians(_throw(scan, samples / track.sample_rate_hz)[0])
    return Attitude(
        sidereal, np.full(len(samples), latitude), np.pi / 2 - np.radians(scan.elevations_deg)[which], -azimuth
    )


def _throw(scan: Ground, time_s: Array) -> tuple[Array, Array]:
    """The azimuth from the sweep's centre in degrees, and whether the telescope is turning round."""
    steady_s, speed = scan.sweep_deg / scan.speed_deg_per_s, scan.speed_deg_per_s
    sweep, elapsed_s = np.divmod(time_s, steady_s + scan.turnaround_s)
    turning_s = np.maximum(elapsed_s - steady_s, 0)
    overshoot_deg = speed * turning_s * (1 - turning_s / (scan.turnaround_s or 1))  # under constant braking
    position_deg = speed * np.minimum(elapsed_s, steady_s) - scan.sweep_deg / 2 + overshoot_deg
    return position_deg * (1 - 2 * (sweep % 2)), turning_s > 0


@exact_kernel
def _look(
    longitude: Array,
    latitude: Array,
    opening: Array,
    phase: Array,
    sight: Array,
    polariser: Array,
    polarised: bool,
) -> Array:
    """Rows of theta, phi and psi. Short loops over a block in cache take half the time of one long one."""
    angles = np.empty((3, len(phase)))
    look, wire = (sight[0], sight[1], sight[2]), (polariser[0], polariser[1], polariser[2])
    tilts, turns, heights = np.empty((2, _BLOCK)), np.empty((2, _BLOCK)), np.empty((2, _BLOCK))  # cosines, then sines
    x, y, z = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(0, len(phase), _BLOCK):
        block = slice(start, start + _BLOCK)
        theta, phi, psi, origin = angles[0, block], angles[1, block], angles[2, block], longitude[block]
        _fill_cos_sin(tilts, opening[block])
        _fill_cos_sin(turns, phase[block])
        _fill_cos_sin(heights, latitude[block])
        for i in range(theta.size):
            x[i], y[i], z[i] = _to_sky(look, _pair(tilts, i), _pair(turns, i), _pair(heights, i))
        for i in range(theta.size):
            theta[i] = arctan2(np.sqrt(x[i] * x[i] + y[i] * y[i]), z[i])
        for i in range(theta.size):
            around = (origin[i] + arctan2(y[i], x[i])) * (0.5 / np.pi)
            phi[i] = 2 * np.pi * (around - np.floor(around))
        for i in range(theta.size if polarised else 0):
            px, py, pz = _to_sky(wire, _pair(tilts, i), _pair(turns, i), _pair(heights, i))
            psi[i] = arctan2(x[i] * py - y[i] * px, -pz)
    return angles


@inlined
def _fill_cos_sin(out: Array, angles: Array) -> None:
    """Most scans hold the opening angle and the axis still, and those are worked out once."""
    cosines, sines, changes = out[0], out[1], 0
    for i in range(angles.size):
        changes += angles[i] != angles[0]
    for i in range(angles.size if changes else 0):
        cosines[i], sines[i] = cos_sin(angles[i])
    if not changes:
        cosines[:], sines[:] = cos_sin(angles[0])


@inlined
def _pair(rows: Array, i: int) -> tuple[float, float]:
    return rows[0, i], rows[1, i]


@inlined
def _to_sky(vector: Any, opening: Any, phase: Any, latitude: Any) -> tuple[float, float, float]:
    """From the focal plane to sky axes in which the scan's axis has longitude zero."""
    (cos_open, sin_open), (cos_phase, sin_phase), (cos_lat, sin_lat) = opening, phase, latitude
    radial = vector[0] * cos_open + vector[2] * sin_open
    axial = vector[2] * cos_open - vector[0] * sin_open
    north, west = radial * cos_phase - vector[1] * sin_phase, radial * sin_phase + vector[1] * cos_phase
    return axial * cos_lat - north * sin_lat, -west, axial * sin_lat + north * cos_lat
