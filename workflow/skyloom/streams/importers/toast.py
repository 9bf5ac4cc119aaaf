"""Observations saved by TOAST 3's SaveHDF5."""

import json
import re
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from astropy.table import QTable

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, listed, nearest, reading
from skyloom.core.files import attribute, read_hdf5
from skyloom.core.frames import Angles
from skyloom.core.opened import OpenedFile
from skyloom.core.parallel import log
from skyloom.streams.columns import Column, Computed
from skyloom.streams.importers.common import Notices, detector_angles, masked_flags, required, signal_unit
from skyloom.streams.importers.rows import evenly_sampled, timing_of
from skyloom.streams.importers.settings import Input
from skyloom.streams.importers.toast_noise import noise_models
from skyloom.streams.model import Chunk, Stream, polarised_pointing
from skyloom.streams.stored import StoredColumn, members

_DATASETS = {
    "signal": "detdata/signal",
    "flags": "detdata/flags",
    "shared_flags": "shared/flags",
    "time": "shared/times",
    "boresight": "shared/boresight_radec",
    "hwp": "shared/hwp_angle",
    "azimuth": "shared/azimuth",
    "elevation": "shared/elevation",
    "velocity": "shared/velocity",
    "noise": "metadata/noise_model",
}
# What a dataset of another name may be, when the usual one is absent.
_HINTS = {"flags": "flag", "shared_flags": "flag", "hwp": "hwp", "noise": "noise"}
_DETECTOR_BITS, _SHARED_BITS = 7, 15  # what TOAST's own map-maker cuts


def read(paths: Sequence[Path], settings: Input) -> list[Stream]:
    for role in set(settings.columns) - set(_DATASETS):
        raise Refusal(f"{paths[0]}: 'columns' has no role {role!r} for TOAST; {nearest(role, _DATASETS)}")
    names = {
        role: f"{path.split('/')[0]}/{settings.columns.get(role, path).split('/')[-1]}"
        for role, path in _DATASETS.items()
    }
    if not settings.frame and names["boresight"].endswith("radec"):
        log.info("%s: %s is taken as equatorial, as its name says; --frame overrides", paths[0], names["boresight"])
    streams, notices = [], Notices()
    for path in paths:
        with reading(path, "a TOAST 3 observation"), read_hdf5(path) as file:
            _check_layout(path, file, names, settings, notices)
            frame = settings.frame or ("equatorial" if names["boresight"].endswith("radec") else None)
            frame = required(frame, path, "frame", "ecliptic, galactic or equatorial")
            unit = signal_unit(attribute(file[names["signal"]], "units", ""), settings, path, notices)
            unit = required(unit, path, "unit", "K, mK or uK")
            streams.append(Stream(chunks=_chunks(path, file, names, unit, settings, notices), frame=frame, unit=unit))
    return streams


def _check_layout(path: Path, file: h5py.File, names: dict[str, str], settings: Input, notices: Notices) -> None:
    if (version := int(attribute(file, "toast_format_version"))) not in (1, 2):
        raise Refusal(f"{path}: 'toast_format_version' is {version}, not 1 or 2; save it again with TOAST 3.0.6")
    for role, name in names.items():
        folder, base = name.split("/")
        present = [str(key) for key, _ in members(path, file[folder])] if folder in file else []
        if base not in present and role in ("signal", "time", "boresight", *settings.columns):
            raise Refusal(
                f"{path}: dataset {name!r} is missing; name yours with --column {role}=NAME, from: {listed(present)}"
            )
        others = [key for key in present if role in _HINTS and _HINTS[role] in key.lower() and key != base]
        if others and role not in settings.columns and (base not in present or role == "noise"):
            notices.give(path, f"ignored {listed(others)} in {folder}; to use one, give --column {role}=NAME")
    for detector in json.loads(attribute(file, "observation_detectors")):
        if re.match(r"demod\d[ri]?_", detector):
            raise Refusal(
                f"{path}: detector {detector!r} is demodulated, which cannot be mapped here; "
                "give the observation as it was before Demodulate"
            )


def _chunks(
    path: Path, file: h5py.File, names: dict[str, str], unit: str, settings: Input, notices: Notices
) -> list[Chunk]:
    plane = QTable.read(file, path="instrument/focalplane")
    rows = {str(row["name"]): row for row in plane}
    detectors = json.loads(attribute(file, "observation_detectors"))
    stored = file[names["signal"]]
    if (count := len(stored if isinstance(stored, h5py.Dataset) else stored.get("stream_starts", detectors))) != len(
        set(detectors)
    ):
        raise Refusal(
            f"{path}: {names['signal']!r} has {count} rows for {len(set(detectors))} detectors; save it again"
        )
    cut = json.loads(attribute(file, "observation_detector_flags", "{}"))
    shared = {
        role: StoredColumn(path, file[name], name=name, sparse=role == "shared_flags")
        for role, name in names.items()
        if name.startswith("shared") and name in file
    }
    time_s, rate_hz = shared["time"][:].astype(float), float(plane.meta["sample_rate"].to_value("Hz"))
    models, timing = noise_models(path, file.get(names["noise"]), rows, rate_hz, len(time_s), unit, notices), None
    chunks = []
    for row, name in enumerate(detectors):
        if cut.get(name, 0) & _DETECTOR_BITS:
            log.warning("%s: dropped detector %s: it is flagged as a whole", path, name)
            continue
        signal = _detector_data(path, stored, row)
        flags = _detector_data(path, file[names["flags"]], row) if names["flags"] in file else None
        for role, column in (*shared.items(), ("flags", signal if flags is None else flags)):
            if len(column) != len(signal):
                raise Refusal(f"{path}: {names[role]!r} has {len(column)} samples, not {len(signal)}; save it again")
        bits = _DETECTOR_BITS if settings.flag_mask is None else settings.flag_mask
        whole = Chunk(
            signal=signal,
            flags=None
            if settings.ignore_flags
            else _flags(len(signal), (flags, bits), (shared.get("shared_flags"), _SHARED_BITS)),
            azimuth=shared.get("azimuth"),
            elevation=shared.get("elevation"),
            velocity_kms=shared.get("velocity"),
            detector=name,
            name=attribute(file, "observation_name").replace("/", "_"),
            sample_rate_hz=rate_hz,
            start_s=float(time_s[0]),
            pol_efficiency=_efficiency(path, rows[name], notices),
            noise=models.get(name),
            file=str(path),
            **_pointing(shared, rows[name]),
        )
        if np.all(np.abs((time_s - time_s[0]) * rate_hz - np.arange(len(time_s))) < 0.5):
            chunks.append(whole)
            continue
        # The times have gaps, or another rate than the focal plane's.
        timing = timing or timing_of(time_s, whole.columns(), path, rate_hz, notices)
        described = {"detector": name, "pol_efficiency": whole.pol_efficiency, "noise": whole.noise}
        chunks += evenly_sampled(whole.columns(), timing, path, whole.name, **described)
    return chunks


def _efficiency(path: Path, detector: Any, notices: Notices) -> float:
    leakage = float(detector["pol_leakage"]) if "pol_leakage" in detector.colnames else 0.0
    efficiency = (1 - leakage) / (1 + leakage)
    if "pol_efficiency" in detector.colnames and not np.isclose(detector["pol_efficiency"], efficiency, atol=1e-4):
        notices.give(path, "'pol_efficiency' disagrees with 'pol_leakage', and is ignored, as in TOAST's own weights")
    return efficiency


def _detector_data(path: Path, node: Any, row: int) -> Column:
    if isinstance(node, h5py.Dataset):
        return StoredColumn(path, node, row, sparse="flag" in node.name)
    if "stream_starts" not in node or "flacarray_format_version" not in node.attrs:
        raise Refusal(f"{path}: {node.name!r} is compressed in TOAST's old way; save it again with TOAST 3.0.6")
    if find_spec("flacarray") is None:
        raise Refusal(f"{path}: {node.name!r} is compressed with FLAC; install skyloom's extra `flac` (flacarray)")
    from flacarray.hdf5 import read_array

    name, keep = node.name, np.arange(len(node["stream_starts"])) == row
    opened = OpenedFile.at(path)

    def decompress(start: int, stop: int) -> Array:
        with reading(path, f"FLAC data in {name!r}"), read_hdf5(opened.unchanged()) as file:
            return np.ravel(read_array(file[name], keep=keep, stream_slice=slice(start, stop)))

    return Computed(int(attribute(node["stream_starts"], "stream_size")), decompress)


def _flags(length: int, *masked: tuple[Column | None, int]) -> Column | None:
    parts = [(column, bits) for column, bits in masked if column is not None]
    return (
        Computed(length, lambda lo, hi: np.any([masked_flags(c[lo:hi], bits) for c, bits in parts], axis=0))
        if parts
        else None
    )


def _pointing(shared: dict[str, StoredColumn], detector: Any) -> dict[str, Any]:
    quaternion = np.array(detector["quat"], float)
    if (
        shared["boresight"].shape[1:] != (4,)
        or quaternion.shape != (4,)
        or not np.isclose(quaternion @ quaternion, 1, atol=0.2)
    ):
        raise ValueError(f"the boresight, or 'quat' of {detector['name']}, is not a unit quaternion")
    gamma_rad = detector["gamma"].to_value("rad") if "hwp" in shared else 0.0

    def plate_psi(start: int, stop: int) -> Array:
        return 2 * (shared["hwp"][start:stop] - gamma_rad)

    def look(start: int, stop: int, _polarised: bool) -> Angles:
        angles = detector_angles(shared["boresight"][start:stop], quaternion)
        return angles._replace(psi=np.asarray(angles.psi) + plate_psi(start, stop)) if "hwp" in shared else angles

    length = len(shared["boresight"])
    return polarised_pointing(length, look) | ({"plate_psi": Computed(length, plate_psi)} if "hwp" in shared else {})
