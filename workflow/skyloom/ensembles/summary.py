"""Join the batches, and apply them to the data's maps."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from skyloom.config.schema import Config
from skyloom.core.arrays import Array
from skyloom.core.custody import announce, is_free
from skyloom.core.errors import Refusal
from skyloom.core.files import attribute, create_hdf5, open_hdf5
from skyloom.core.parallel import log
from skyloom.core.records import has_record, read_record, record_path
from skyloom.core.tables import write_table
from skyloom.ensembles.experiment import estimator_for
from skyloom.ensembles.moments import Moments
from skyloom.ensembles.origin import first_difference, settings_origin
from skyloom.ensembles.statistics import calibrate, null_test
from skyloom.mapmaking.settings import MODEL_KEYS
from skyloom.maps.reader import read_map
from skyloom.maps.skymap import SkyMap
from skyloom.maps.writer import write_map
from skyloom.spectra.estimator import Spectrum
from skyloom.spectra.files import write_spectrum


@dataclass
class Ensemble:
    numbers: list[int] = field(default_factory=list)
    spectra: dict[str, Array] = field(default_factory=dict)
    moments: dict[str, Moments] = field(default_factory=dict)
    expected: Array | None = None


def check_origins(config: Config, paths: Sequence[Path]) -> None:
    """Refuse batches that differ from each other, or from how the data are about to be measured."""
    first = _origin(paths[0])
    for path in paths[1:]:
        other = _origin(path)
        if key := first_difference(first, other):
            what = repr(key) if first and other else "the version of skyloom"
            raise Refusal(f"{path}: differs from {paths[0]} in {what}; make both again from one config")
    if not first:
        log.warning("%s: does not record what it was made from, so that is taken on trust", paths[0])
    elif key := first_difference(first, settings_origin(config), ("spectrum.", "splits.detectors")):
        raise Refusal(f"{paths[0]}: was made with another {key!r}; use one config for batches and data")


def _compare_map_making(batch: Path, map_path: Path) -> None:
    """The map's record, if it is at hand, tells whether the data were mapped like the realisations."""
    record = read_record(record_path(map_path)) if has_record(map_path) else None
    options, made_from = (record or {}).get("settings", {}), _origin(batch)
    for name in ("method", *MODEL_KEYS):
        if options.get(name) != made_from.get(f"map.{name}", options.get(name)) and name in options:
            log.warning("%s: was made with another %r than %s, so its corrections may not fit", map_path, name, batch)


def _origin(path: Path) -> dict[str, Any]:
    """Empty for a batch of version 1.0.0."""
    with open_hdf5(path, "batch") as file:
        return dict(json.loads(file["made_from"][()])) if "made_from" in file else {}


def _check_data(config: Config, sky: SkyMap, ensemble: Ensemble) -> None:
    if not config.input.files and config.simulation.content == "signal" and "noise" in ensemble.spectra:
        raise Refusal(
            f"{sky.source}: simulation.content is signal, so it holds no noise to subtract; "
            "make the batches with ensemble.content signal"
        )


def read_batches(paths: Sequence[Path], sky: SkyMap) -> Ensemble:
    ensemble, pixels = Ensemble(), np.sort(sky.pixels[sky.solved])
    parts: dict[str, list[Array]] = {}
    for path in paths:
        with open_hdf5(path, "batch") as file:
            same = {name: attribute(file, name) == getattr(sky, name) for name in ("nside", "frame", "unit")}
            same["pixels"] = np.array_equal(file["pixels"][:], pixels)
            for name in (name for name in same if not same[name]):
                raise Refusal(f"{path}: differs from {sky.source} in {name!r}; use one config for both")
            numbers = file["realisations"][:].tolist()
            if repeated := set(numbers) & set(ensemble.numbers):
                raise Refusal(f"{path}: 'realisations' repeats number {min(repeated)}; give each once")
            ensemble.numbers += numbers
            for name, bands in file["spectra"].items():
                parts.setdefault(name, []).append(bands[:])
            for kind, mean in file["mean"].items():
                ensemble.moments[kind] = Moments(
                    len(numbers), mean[:], file["squares"][kind][()]
                ) + ensemble.moments.get(kind)
            ensemble.expected = file["expected"][:] if "expected" in file else None
    if len(ensemble.numbers) < 3 or any(
        len(part) != len(paths) or len({a.shape[1:] for a in part}) > 1 for part in parts.values()
    ):
        raise Refusal(
            f"{paths[0]}: 'realisations' are fewer than 3, or made with different settings; give more, from one config"
        )
    ensemble.spectra = {name: np.concatenate(part) for name, part in parts.items()}
    return ensemble


def summarise(
    config: Config,
    batches: Sequence[Path],
    map_path: Path,
    differences: Sequence[Path],
    output: Path,
    threads: int | None,
) -> dict[str, Any]:
    if len(differences) != len(config.differences):
        raise Refusal(
            f"{map_path}: 'splits' asks for {len(config.differences)} difference maps; pass each with --difference"
        )
    sky = read_map(map_path)
    check_origins(config, batches)
    _compare_map_making(batches[0], map_path)
    ensemble = read_batches(batches, sky)
    _check_data(config, sky, ensemble)
    beside = _names_beside(output, ensemble)

    def measure(data: SkyMap, name: str) -> tuple[Any, Array]:
        estimator = estimator_for(config, data, threads)
        bands = estimator(data.values)
        if name not in ensemble.spectra or bands.shape != ensemble.spectra[name].shape[1:]:
            raise Refusal(f"{batches[0]}: was made with other 'spectrum' or 'splits' settings; use one config for both")
        return estimator, bands

    estimator, measured = measure(sky, next(iter(ensemble.moments)))
    names, calibration = estimator.names, calibrate(ensemble.spectra, ensemble.expected)
    nulls: dict[str, list[Any]] = {
        "difference": [],
        "spectrum": [],
        "chi_square": [],
        "bands": [],
        "probability": [],
    }
    for name, path in zip(config.differences, differences, strict=True):
        _, bands = measure(read_map(path), f"null_{name}")
        for spectrum, chi_square, probability in zip(
            names, *null_test(bands, ensemble.spectra[f"null_{name}"]), strict=True
        ):
            for column, value in zip(
                nulls.values(), (name, spectrum, chi_square, bands.shape[1], probability), strict=True
            ):
                column.append(value)
    write_table(beside["null_tests.ecsv"], "null-tests", nulls)
    _write_moments(beside, sky, ensemble)
    with create_hdf5(beside["covariance.h5"], "covariance") as file:
        file.attrs["spectra"] = list(names)
        file.update(covariance=calibration.covariance, realisations=ensemble.numbers)
    parts = {
        "": calibration.debias(measured),
        "_error": calibration.errors,
        "_noise_bias": calibration.noise_bias,
    }
    parts |= {"_leakage": calibration.leakage} | ({} if ensemble.expected is None else {"_input": ensemble.expected})
    power = {name + suffix: rows[i] for suffix, rows in parts.items() for i, name in enumerate(names)}
    result = Spectrum(
        ell_min=estimator.ell_min,
        ell_max=estimator.ell_max,
        power=power,
        unit=sky.unit,
        windows=estimator.windows,
    )
    write_spectrum(
        output,
        result,
        {f"{name}_transfer": row for name, row in zip(names, calibration.transfer, strict=True)},
    )
    return {"realisations": len(ensemble.numbers), "seed": config.simulation.seed}


def _names_beside(output: Path, ensemble: Ensemble) -> dict[str, Path]:
    """Where the files with fixed names go. They take the output's stem if another file has one of those names."""
    maps = [f"{kind}_{moment}.fits" for kind in ensemble.moments for moment in ("mean", "variance")]
    names, prefix = ["null_tests.ecsv", "covariance.h5", *maps], ""
    if output.name in names or not all(is_free(output.with_name(name)) for name in names):
        prefix = f"{output.stem}."
        log.warning("%s: other files have the usual names; writing %scovariance.h5, and so on", output, prefix)
    paths = {name: output.with_name(prefix + name) for name in names}
    announce(*paths.values(), output.with_suffix(".windows.h5"))
    return paths


def _write_moments(paths: dict[str, Path], sky: SkyMap, ensemble: Ensemble) -> None:
    pixels = np.sort(sky.pixels[sky.solved])
    for kind, moments in ensemble.moments.items():
        for name, values, unit in (
            ("mean", moments.mean, sky.unit),
            ("variance", moments.squares / (moments.count - 1), f"{sky.unit}^2"),
        ):
            image = replace(
                sky, pixels=pixels, solved=np.ones(len(pixels), bool), columns={"values": values}, unit=unit
            )
            write_map(paths[f"{kind}_{name}.fits"], image, {"realisations": moments.count}, partial=sky.partial)
