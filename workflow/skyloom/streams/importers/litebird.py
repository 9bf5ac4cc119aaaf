"""Observations saved by litebird_sim's write_observations. Their pointing is ecliptic."""

import json
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from astropy.time import Time
from astropy.utils import iers
from scipy.spatial.transform import Rotation

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, listed, reading
from skyloom.core.files import attribute, read_hdf5
from skyloom.core.frames import Angles
from skyloom.core.parallel import log
from skyloom.core.units import convertible, unit_factor
from skyloom.instrument.noise import NoiseModel
from skyloom.streams.columns import Column, Computed
from skyloom.streams.importers.common import Notices, detector_angles, masked_flags, required, signal_unit
from skyloom.streams.importers.settings import Input
from skyloom.streams.model import Chunk, Stream, polarised_pointing
from skyloom.streams.stored import StoredColumn, members

_BORESIGHT = "pointing_provider_rot_quaternion"
_IDEAL_PLATE = {"mueller_hwp": np.diag([1, 1, -1, -1]), "jones_hwp": np.diag([1, -1])}
_DATE_ROUNDING_S = 6e-4
_UNIX_EPOCH_MJD = 40587


def read(paths: Sequence[Path], settings: Input) -> list[Stream]:
    # Simulations are set in years whose leap seconds are not yet known; only differences matter here.
    warnings.filterwarnings("ignore", ".*dubious year")
    for role in set(settings.columns) - {"signal"}:
        log.warning("%s: 'columns' has no role %r for litebird_sim, so that is ignored", paths[0], role)
    if settings.frame not in (None, "ecliptic"):
        log.warning(
            "%s: litebird_sim's pointing is ecliptic, but is labelled %s as 'frame' asks, with no rotation; "
            "to rotate it, give the frame to `skyloom map` instead (map.frame in the config)",
            *(paths[0], settings.frame),
        )
    streams, notices = [], Notices()
    for path in paths:
        with reading(path, "a litebird_sim observation"), read_hdf5(path) as file:
            streams.append(_read_file(path, file, settings, notices))
    return streams


def _read_file(path: Path, file: h5py.File, settings: Input, notices: Notices) -> Stream:
    components = [name for name, node in members(path, file) if "detectors" in node.attrs]
    name = settings.columns.get("signal", "tod").strip("/")
    if name not in file:
        raise Refusal(
            f"{path}: dataset {name!r} is missing; name yours with --column signal=NAME, from: {listed(components)}"
        )
    if "signal" not in settings.columns and (others := [other for other in components if other != name]):
        notices.give(path, f"read 'tod', and ignored {listed(others)}; --column signal=NAME chooses")
    tod = file[name]
    stated = str(attribute(tod, "units", "")).replace("_over_", "/")
    unit = required(
        signal_unit("" if stated == "None" else stated, settings, path, notices), path, "unit", "K, mK or uK"
    )
    detectors = json.loads(attribute(tod, "detectors"))
    if len({detector["name"] for detector in detectors}) < len(detectors):
        notices.give(
            path, "several detectors have one name, so they share one noise estimate; rename them if they differ"
        )
    if tod.ndim != 2 or len(tod) != len(detectors):
        raise Refusal(f"{path}: {name!r} has shape {tod.shape} for {len(detectors)} detectors; write it again")
    if not convertible(unit, "K"):
        notices.give(path, f"'net_ukrts' cannot be converted to {unit}, so no noise model is kept; run `skyloom noise`")
    if {"hwp_angle", "pointing_provider_hwp"} & set(file) and not settings.ideal_plate:
        _check_plate(path, file, detectors)
    start = _start(tod)
    chunks = [
        Chunk(
            signal=StoredColumn(path, tod, row),
            flags=None if settings.ignore_flags else _flags(path, file, row, tod.shape[1], settings.flag_mask),
            detector=detector["name"],
            name=path.stem,
            sample_rate_hz=float(attribute(tod, "sampling_rate_hz")),
            start_s=start if isinstance(start, float) else _seconds_between(Time(_UNIX_EPOCH_MJD, format="mjd"), start),
            pol_efficiency=detector["pol_efficiency"],
            noise=_noise(detector, unit_factor("uK", unit, path)) if convertible(unit, "K") else None,
            file=str(path),
            **_pointing(path, file, tod, row, float(detector["pol_angle_rad"])),
        )
        for row, detector in enumerate(detectors)
    ]
    return Stream(chunks=chunks, frame=settings.frame or "ecliptic", unit=unit)


def _check_plate(path: Path, file: h5py.File, detectors: list[dict[str, Any]]) -> None:
    """Its class is written as IdealHWP whatever it is; the detectors' matrices tell."""
    mend = "only an ideal plate is modelled; to map it as one all the same, set input.ideal_plate"
    if "hwp_angle" not in file and (kind := attribute(file["pointing_provider_hwp"], "class_name")) != "IdealHWP":
        raise Refusal(f"{path}: the half-wave plate's 'class_name' is {kind}; {mend}")
    for detector in detectors:
        for key, ideal in _IDEAL_PLATE.items():
            matrix = detector.get(key)
            if matrix is not None and not (np.shape(matrix) == ideal.shape and np.array_equal(matrix, ideal)):
                raise Refusal(
                    f"{path}: {key!r} of detector {detector['name']} is not that of an ideal half-wave plate; {mend}"
                )


def _noise(detector: dict[str, Any], per_microkelvin: float) -> NoiseModel | None:
    if not detector.get("net_ukrts"):
        return None
    net, knee_hz = detector["net_ukrts"] * per_microkelvin, detector["fknee_mhz"] * 1e-3
    return NoiseModel(net=net, knee_hz=knee_hz, alpha=-detector["alpha"], f_min_hz=detector["fmin_hz"])


def _start(tod: h5py.Dataset) -> Any:
    """Seconds, or a date."""
    value = attribute(tod, "start_time")
    if isinstance(value, str) and ":" in value:
        return Time(value)
    return Time(value, format="mjd") if str(attribute(tod, "mjd_time", False)) == "True" else float(value)


def _elapsed_s(path: Path, quaternions: h5py.Dataset, tod: h5py.Dataset) -> float:
    """From the start of the quaternions, which is that of the simulation, to the file's first sample."""
    start, stored = _start(tod), attribute(quaternions, "start_time")
    if isinstance(start, float):
        return start - float(stored)
    # The date is stored as str(Time), so in whichever format the user gave it, and rounded.
    span_s = len(quaternions) / float(attribute(quaternions, "sampling_rate_hz"))
    for form in (None,) if ":" in str(stored) else ("mjd", "jd", "unix", "gps"):
        with suppress(ValueError):
            elapsed_s = _seconds_between(Time(stored if form is None else float(stored), format=form), start)
            if form is None or -1 < elapsed_s < span_s:
                # A file starts a whole number of samples into the simulation.
                rate_hz = float(attribute(tod, "sampling_rate_hz"))
                on_a_sample_s = round(elapsed_s * rate_hz) / rate_hz
                return on_a_sample_s if abs(on_a_sample_s - elapsed_s) < _DATE_ROUNDING_S else elapsed_s
    raise Refusal(f"{path}: 'start_time' of {quaternions.name!r} is {stored!r}, no known date; start from an ISO date")


def _seconds_between(earlier: Time, later: Time) -> float:
    with iers.conf.set_temp("auto_download", False):  # astropy would fetch leap seconds
        return float((later - earlier).sec)


def _pointing(path: Path, file: h5py.File, tod: h5py.Dataset, row: int, angle_rad: float) -> dict[str, Any]:
    rate_hz = float(attribute(tod, "sampling_rate_hz"))
    stored = StoredColumn(path, file["pointings"], row) if "pointings" in file else None
    if stored is None:
        boresight, detector = (
            _quaternions(path, file[name], tod) for name in (_BORESIGHT, f"rot_quaternion_{row:04d}")
        )
    plate = _plate(path, file, tod, rate_hz)

    for column in (stored, plate):
        if column is not None and len(column) != tod.shape[1]:
            raise Refusal(
                f"{path}: 'pointings' or 'hwp_angle' has {len(column)} samples, not {tod.shape[1]}; write it again"
            )

    def look(start: int, stop: int, _polarised: bool) -> Angles:
        with reading(path, "a litebird_sim observation"):
            return angles(start, stop)

    def angles(start: int, stop: int) -> Angles:
        if stored is not None:
            theta, phi, psi = stored[start:stop].astype(float).T
        else:
            time_s = np.arange(start, stop) / rate_hz
            theta, phi, chi = detector_angles(boresight(time_s), detector(time_s))
            psi = np.asarray(chi) - np.pi / 2
        return Angles(theta, phi, psi + angle_rad if plate is None else psi + 2 * plate[start:stop] - angle_rad)

    fields = polarised_pointing(tod.shape[1], look)
    if plate is not None:
        fields["plate_psi"] = Computed(tod.shape[1], lambda lo, hi: 2 * (plate[lo:hi] - angle_rad))
    return fields


def _plate(path: Path, file: h5py.File, tod: h5py.Dataset, rate_hz: float) -> Column | None:
    if "hwp_angle" in file:
        return StoredColumn(path, file["hwp_angle"])
    if "pointing_provider_hwp" not in file:
        return None
    plate = file["pointing_provider_hwp"]
    start_rad, speed = (float(attribute(plate, key)) for key in ("start_angle_rad", "ang_speed_radpsec"))
    # The plate has been turning since the start of the simulation, not of this file.
    elapsed_s = _elapsed_s(path, file[_BORESIGHT], tod)
    return Computed(tod.shape[1], lambda lo, hi: start_rad + speed * (elapsed_s + np.arange(lo, hi) / rate_hz))


def _quaternions(path: Path, dataset: h5py.Dataset, tod: h5py.Dataset) -> Callable[[Array], Array]:
    """Their value at times from the start of the file, along the shortest arc between the stored ones."""
    stored = StoredColumn(path, dataset)
    if len(stored) == 1:
        return lambda _: stored[:][0]
    rate_hz, elapsed_s = float(attribute(dataset, "sampling_rate_hz")), _elapsed_s(path, dataset, tod)

    def at(time_s: Array) -> Array:
        position = (elapsed_s + time_s) * rate_hz
        if not -1 <= position[0] <= position[-1] <= len(stored):
            raise Refusal(f"{path}: {stored.name!r} does not cover the samples' times; write the observation again")
        index = np.clip(position.astype(int), 0, len(stored) - 2)
        rotations, local = Rotation.from_quat(stored[index[0] : index[-1] + 2]), index - index[0]
        steps = (rotations[:-1].inv() * rotations[1:]).as_rotvec()
        return (rotations[local] * Rotation.from_rotvec(steps[local] * (position - index)[:, None])).as_quat()

    return at


def _flags(path: Path, file: h5py.File, row: int, length: int, bits: int | None) -> Column | None:
    """They are stored as runs of equal flags: a row of the runs' lengths, and a row of their values."""
    coded = []
    for name in {"global_flags", f"flags_{row:04d}"} & set(file):
        lengths, values = file[name][:]
        ends = np.cumsum(lengths, dtype=np.int64)
        if ends[-1] != length:
            raise Refusal(
                f"{path}: the runs of {name!r} cover {ends[-1]} samples, not {length}; litebird_sim corrupts "
                "uint8 flags on writing, so save them as uint32, or pass --ignore-flags"
            )
        coded.append((ends, masked_flags(values, None if name == "global_flags" else bits)))

    def decode(start: int, stop: int) -> Array:
        return np.any(
            [values[np.searchsorted(ends, np.arange(start, stop), "right")] for ends, values in coded], axis=0
        )

    return Computed(length, decode) if coded else None
