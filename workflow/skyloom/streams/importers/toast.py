"""Observations saved by TOAST 3's SaveHDF5."""

import json
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from astropy.table import QTable

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, nearest, reading
from skyloom.core.files import attribute
from skyloom.core.frames import Angles
from skyloom.core.parallel import log
from skyloom.core.units import unit_factor
from skyloom.instrument.noise import NoiseModel
from skyloom.streams.importers.common import detector_angles, required
from skyloom.streams.importers.settings import Input
from skyloom.streams.model import Chunk, Column, Computed, Stream, polarised_pointing
from skyloom.streams.reader import StoredColumn

_DATASETS = {
    "signal": "detdata/signal",
    "flags": "detdata/flags",
    "shared_flags": "shared/flags",
    "time": "shared/times",
    "boresight": "shared/boresight_radec",
    "hwp": "shared/hwp_angle",
    "azimuth": "shared/azimuth",
}
_DETECTOR_BITS, _SHARED_BITS = 7, 15  # what TOAST's own map-maker cuts


def read(paths: Sequence[Path], settings: Input) -> list[Stream]:
    for role in set(settings.columns) - set(_DATASETS):
        raise Refusal(f"{paths[0]}: 'columns' has no role {role!r} for TOAST; {nearest(role, _DATASETS)}")
    names = {
        role: f"{path.split('/')[0]}/{settings.columns.get(role, path).split('/')[-1]}"
        for role, path in _DATASETS.items()
    }
    if not settings.frame:
        log.info("%s: %s is taken as equatorial, as its name says; --frame overrides", paths[0], names["boresight"])
    streams = []
    for path in paths:
        with reading(path, "a TOAST 3 observation"), h5py.File(path, "r", locking=False) as file:
            if (version := int(attribute(file, "toast_format_version"))) != 2:
                raise Refusal(f"{path}: 'toast_format_version' is {version}, not 2; save it again with TOAST 3.0.6")
            for role in {"signal", "time", "boresight", *settings.columns}:
                if names[role] not in file:
                    raise Refusal(f"{path}: dataset {names[role]!r} is missing; name yours with --column {role}=NAME")
            frame = settings.frame or ("equatorial" if names["boresight"].endswith("radec") else None)
            unit = required(settings.unit or attribute(file[names["signal"]], "units", ""), path, "unit", "K, mK or uK")
            chunks = [replace(c, flags=None) if settings.ignore_flags else c for c in _chunks(path, file, names, unit)]
        streams.append(
            Stream(
                chunks=chunks,
                frame=required(frame, path, "frame", "ecliptic, galactic or equatorial"),
                unit=unit,
            )
        )
    return streams


def _chunks(path: Path, file: h5py.File, names: dict[str, str], unit: str) -> list[Chunk]:
    plane = QTable.read(file, path="instrument/focalplane")
    rows = {str(row["name"]): row for row in plane}
    cut = json.loads(attribute(file, "observation_detector_flags", "{}"))
    shared = {
        role: StoredColumn(path, file[name])
        for role, name in names.items()
        if name.startswith("shared") and name in file
    }
    chunks = []
    for row, name in enumerate(json.loads(attribute(file, "observation_detectors"))):
        if cut.get(name, 0) & _DETECTOR_BITS:
            log.warning("%s: dropped detector %s: it is flagged as a whole", path, name)
            continue
        signal = _detector_data(path, file[names["signal"]], row)
        for role, column in shared.items():
            if len(column) != len(signal):
                raise Refusal(f"{path}: {names[role]!r} has {len(column)} samples, not {len(signal)}; save it again")
        flags = _detector_data(path, file[names["flags"]], row) if names["flags"] in file else None
        leakage = float(rows[name]["pol_leakage"]) if "pol_leakage" in plane.colnames else 0.0
        chunks.append(
            Chunk(
                signal=signal,
                flags=_flags(len(signal), flags, shared.get("shared_flags")),
                azimuth=shared.get("azimuth"),
                detector=name,
                name=attribute(file, "observation_name").replace("/", "_"),
                sample_rate_hz=float(plane.meta["sample_rate"].to_value("Hz")),
                start_s=float(shared["time"][:1][0]),
                pol_efficiency=(1 - leakage) / (1 + leakage),
                noise=_noise(path, file, rows[name], unit),
                file=str(path),
                **_pointing(shared, rows[name]),
            )
        )
    return chunks


def _detector_data(path: Path, node: Any, row: int) -> Column:
    if isinstance(node, h5py.Dataset):
        return StoredColumn(path, node, row)
    if find_spec("flacarray") is None:
        raise Refusal(f"{path}: {node.name!r} is compressed with FLAC; install skyloom's extra `flac` (flacarray)")
    from flacarray.hdf5 import read_array

    name, keep = node.name, np.arange(len(node["stream_starts"])) == row

    def decompress(start: int, stop: int) -> Array:
        with reading(path, f"FLAC data in {name!r}"), h5py.File(path, "r", locking=False) as file:
            return np.ravel(read_array(file[name], keep=keep, stream_slice=slice(start, stop)))

    return Computed(int(attribute(node["stream_starts"], "stream_size")), decompress)


def _flags(length: int, own: Column | None, shared: Column | None) -> Column | None:
    parts = [(column, bits) for column, bits in ((own, _DETECTOR_BITS), (shared, _SHARED_BITS)) if column is not None]
    return Computed(length, lambda lo, hi: np.any([c[lo:hi] & bits for c, bits in parts], axis=0)) if parts else None


def _pointing(shared: dict[str, StoredColumn], detector: Any) -> dict[str, Any]:
    quaternion = np.array(detector["quat"], float)
    gamma_rad = detector["gamma"].to_value("rad") if "hwp" in shared else 0.0

    def look(start: int, stop: int, _polarised: bool) -> Angles:
        angles = detector_angles(shared["boresight"][start:stop], quaternion)
        return (
            angles._replace(psi=np.asarray(angles.psi) + 2 * (shared["hwp"][start:stop] - gamma_rad))
            if "hwp" in shared
            else angles
        )

    return polarised_pointing(len(shared["boresight"]), look)


def _noise(path: Path, file: h5py.File, detector: Any, unit: str) -> NoiseModel | None:
    """The observation's own model if it has one, else the focal plane's. TOAST's slope is positive."""
    analytic = {row[0].decode(): tuple(row)[2:] for row in file.get("metadata/noise_model/analytic", ())}
    if str(detector["name"]) in analytic:
        f_min_hz, knee_hz, slope, net = map(float, analytic[str(detector["name"])])
    elif "psd_net" in detector.colnames:
        f_min_hz, knee_hz = (float(detector[key].to_value("Hz")) for key in ("psd_fmin", "psd_fknee"))
        slope, net = float(detector["psd_alpha"]), float(detector["psd_net"].to_value("K s(1/2)"))
    else:
        return None
    return NoiseModel(net=net * unit_factor("K", unit, path), knee_hz=knee_hz, alpha=-slope, f_min_hz=f_min_hz)
