"""Observations saved by litebird_sim's write_observations. Their pointing is ecliptic."""

import json
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from astropy.time import Time
from astropy.utils import iers
from scipy.spatial.transform import Rotation

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, reading
from skyloom.core.files import attribute
from skyloom.core.frames import Angles
from skyloom.core.units import unit_factor
from skyloom.instrument.noise import NoiseModel
from skyloom.streams.importers.common import detector_angles, required
from skyloom.streams.importers.settings import Input
from skyloom.streams.model import Chunk, Column, Computed, Stream, polarised_pointing
from skyloom.streams.reader import StoredColumn

_BORESIGHT = "pointing_provider_rot_quaternion"


def read(paths: Sequence[Path], settings: Input) -> list[Stream]:
    # Simulations are set in years whose leap seconds are not yet known; only differences matter here.
    warnings.filterwarnings("ignore", ".*dubious year")
    streams = []
    for path in paths:
        with reading(path, "a litebird_sim observation"), h5py.File(path, "r", locking=False) as file:
            tod = file[settings.columns.get("signal", "tod")]
            unit = required(settings.unit or attribute(tod, "units", ""), path, "unit", "K, mK or uK")
            chunks = [
                Chunk(
                    signal=StoredColumn(path, tod, row),
                    flags=None if settings.ignore_flags else _flags(path, file, row, tod.shape[1]),
                    detector=detector["name"],
                    name=path.stem,
                    sample_rate_hz=float(attribute(tod, "sampling_rate_hz")),
                    start_s=_seconds_between(
                        0.0 if isinstance(_start(tod), float) else Time(40587, format="mjd"), _start(tod)
                    ),
                    pol_efficiency=detector["pol_efficiency"],
                    noise=_noise(detector, unit_factor("uK", unit, path)),
                    file=str(path),
                    **polarised_pointing(tod.shape[1], _pointing(path, file, tod, row, detector["pol_angle_rad"])),
                )
                for row, detector in enumerate(json.loads(attribute(tod, "detectors")))
            ]
        streams.append(Stream(chunks=chunks, frame=settings.frame or "ecliptic", unit=unit))
    return streams


def _noise(detector: dict[str, Any], per_microkelvin: float) -> NoiseModel | None:
    if not detector.get("net_ukrts"):
        return None
    net, knee_hz = detector["net_ukrts"] * per_microkelvin, detector["fknee_mhz"] * 1e-3
    return NoiseModel(net=net, knee_hz=knee_hz, alpha=-detector["alpha"], f_min_hz=detector["fmin_hz"])


def _start(dataset: h5py.Dataset) -> Any:
    """Seconds, or a date: an MJD string for samples and an ISO one for quaternions."""
    value = attribute(dataset, "start_time")
    if isinstance(value, str) and ":" in value:
        return Time(value)
    return Time(value, format="mjd") if str(attribute(dataset, "mjd_time", False)) == "True" else float(value)


def _seconds_between(earlier: Any, later: Any) -> float:
    with iers.conf.set_temp("auto_download", False):  # astropy would fetch leap seconds
        return later - earlier if isinstance(later, float) else float((later - earlier).sec)


def _pointing(
    path: Path, file: h5py.File, tod: h5py.Dataset, row: int, angle_rad: float
) -> Callable[[int, int, bool], Angles]:
    rate_hz = float(attribute(tod, "sampling_rate_hz"))
    stored = StoredColumn(path, file["pointings"], row) if "pointings" in file else None
    if stored is None:
        boresight, detector = (
            _quaternions(path, file[name], tod) for name in (_BORESIGHT, f"rot_quaternion_{row:04d}")
        )
    plate = _plate(path, file, tod, rate_hz)

    def look(start: int, stop: int, _polarised: bool) -> Angles:
        if stored is not None:
            theta, phi, psi = stored[start:stop].astype(float).T
        else:
            time_s = np.arange(start, stop) / rate_hz
            theta, phi, chi = detector_angles(boresight(time_s), detector(time_s))
            psi = np.asarray(chi) - np.pi / 2
        return Angles(theta, phi, psi + angle_rad if plate is None else psi + 2 * plate[start:stop] - angle_rad)

    return look


def _plate(path: Path, file: h5py.File, tod: h5py.Dataset, rate_hz: float) -> Column | None:
    if "hwp_angle" in file:
        return StoredColumn(path, file["hwp_angle"])
    if "pointing_provider_hwp" not in file:
        return None
    plate = file["pointing_provider_hwp"]
    if (kind := attribute(plate, "class_name")) != "IdealHWP":
        raise Refusal(f"{path}: the half-wave plate's 'class_name' is {kind}; only IdealHWP can be mapped")
    start_rad, speed = attribute(plate, "start_angle_rad"), attribute(plate, "ang_speed_radpsec")
    # The plate has been turning since the start of the simulation, not of this file.
    elapsed_s = _seconds_between(_start(file[_BORESIGHT]), _start(tod))
    return Computed(tod.shape[1], lambda lo, hi: start_rad + speed * (elapsed_s + np.arange(lo, hi) / rate_hz))


def _quaternions(path: Path, dataset: h5py.Dataset, tod: h5py.Dataset) -> Callable[[Array], Array]:
    """Their value at times from the start of the file, along the shortest arc between the stored ones."""
    stored = StoredColumn(path, dataset)
    if len(stored) == 1:
        return lambda _: stored[:][0]
    rate_hz, elapsed_s = (
        attribute(dataset, "sampling_rate_hz"),
        _seconds_between(_start(dataset), _start(tod)),
    )

    def at(time_s: Array) -> Array:
        position = (elapsed_s + time_s) * rate_hz
        if position[0] < -1 or position[-1] > len(stored):
            raise Refusal(f"{path}: {stored.name!r} does not cover the samples' times; write the observation again")
        index = np.clip(position.astype(int), 0, len(stored) - 2)
        rotations, local = Rotation.from_quat(stored[index[0] : index[-1] + 2]), index - index[0]
        steps = (rotations[:-1].inv() * rotations[1:]).as_rotvec()
        return (rotations[local] * Rotation.from_rotvec(steps[local] * (position - index)[:, None])).as_quat()

    return at


def _flags(path: Path, file: h5py.File, row: int, length: int) -> Column | None:
    coded = []
    for name in {"global_flags", f"flags_{row:04d}"} & set(file):
        lengths, values = file[name][:]
        ends = np.cumsum(lengths, dtype=np.int64)
        if ends[-1] != length:
            raise Refusal(
                f"{path}: the runs of {name!r} cover {ends[-1]} samples, not {length}; litebird_sim corrupts "
                "uint8 flags on writing, so save them as uint32, or pass --ignore-flags"
            )
        coded.append((ends, values))

    def decode(start: int, stop: int) -> Array:
        return np.any(
            [values[np.searchsorted(ends, np.arange(start, stop), "right")] for ends, values in coded], axis=0
        )

    return Computed(length, decode) if coded else None
