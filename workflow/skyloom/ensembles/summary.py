"""Apply an ensemble to the data's maps, and write what comes of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from skyloom.config.schema import Config
from skyloom.core.arrays import Array
from skyloom.core.custody import announce, is_free
from skyloom.core.errors import Refusal
from skyloom.core.files import create_hdf5
from skyloom.core.parallel import Team, log
from skyloom.ensembles.analysis import Analysis, pairs_of
from skyloom.ensembles.joining import Ensemble, check_like, check_part, options_of
from skyloom.ensembles.moments import Moments
from skyloom.ensembles.nulls import write_null_spectra, write_null_tests
from skyloom.ensembles.sacc_file import require_sacc, write_sacc
from skyloom.ensembles.statistics import Calibration, calibrate
from skyloom.ensembles.stored import HEADER
from skyloom.maps.reader import read_map
from skyloom.maps.skymap import SkyMap
from skyloom.maps.writer import write_map
from skyloom.spectra.estimator import Estimator, Spectrum
from skyloom.spectra.files import write_spectrum


class DataFiles(NamedTuple):
    """The map of all the data, their difference maps, and the two split maps of a cross-spectrum."""

    map: Path
    differences: Sequence[Path] = ()
    cross: Sequence[Path] = ()


def summarise(
    config: Config,
    batches: Sequence[Path],
    files: DataFiles,
    output: Path,
    team: Team,
    *,
    last: int | None = None,
    sacc: bool = False,
) -> dict[str, Any]:
    """The ranks share the measuring of the realisations. Returns what belongs in the record."""
    with team.together():
        if sacc:
            require_sacc(output)
        sky = read_map(files.map)
        ensemble = Ensemble(batches, sky, last)
        analysis, data, differences = _analysis(config, ensemble, sky, files, team.threads)
    beside = team.on_root(lambda: _names_beside(output, ensemble.kinds, sacc))
    with team.together():
        share = ensemble.band_powers(analysis, team.rank, team.size)
    by_number = {
        number: bands for share_of_rank in team.gather_on_root(share) for number, bands in share_of_rank.items()
    }

    def conclude() -> dict[str, Any]:
        estimator = analysis.estimator
        measured = estimator.of_maps(data)
        nulls = {name: analysis.nulls[name].of_maps([difference]) for name, difference in differences.items()}
        shapes = dict.fromkeys(ensemble.kinds, measured.shape) | {f"null_{name}": nulls[name].shape for name in nulls}
        if any(np.shape(own.get(name, ())) != shape for own in by_number.values() for name, shape in shapes.items()):
            raise Refusal(f"{batches[0]}: was made with other 'spectrum' or 'splits' settings; use one config for both")
        spectra = {name: np.array([by_number[number][name] for number in ensemble.numbers]) for name in shapes}
        simulated = {name: spectra[f"null_{name}"] for name in nulls}
        verdict = write_null_tests(beside["null_tests.ecsv"], nulls, simulated, sky.source, "noise" in spectra)
        write_null_spectra(beside["null_spectra.ecsv"], analysis.nulls, nulls, simulated, sky.unit)
        _write_moments(beside, sky, ensemble.moments())
        _write_weights(beside["weights.fits"], data[0], estimator)
        expected = ensemble.expected(analysis)
        calibration = calibrate(spectra, expected)
        if calibration.swamped.any():
            log.warning(
                "%s: in %d band(s) the realisations leak so much intensity into Q and U that the transfer of EE cannot "
                "be measured; the leakage is subtracted, which is right only if simulation.sky is like the real sky. "
                "To lessen it, raise map.nside, or deconvolve the beams",
                sky.source,
                calibration.swamped.sum(),
            )
        with create_hdf5(beside["covariance.h5"], "covariance") as file:
            file.attrs["spectra"] = list(estimator.names)
            file.update(covariance=calibration.covariance, realisations=ensemble.numbers)
            file.update({f"band_powers/{name}": bands for name, bands in spectra.items()})
        if sacc:
            write_sacc(beside["sacc"], estimator, calibration.debias(measured), calibration.covariance, sky.unit)
        _write_band_powers(output, estimator, measured, calibration, expected, sky.unit)
        record = {"realisations": len(ensemble.numbers), "seed": config.simulation.seed}
        return record | {"weights": analysis.method.weights, "null_tests": verdict}

    return team.on_root(conclude)


def _analysis(
    config: Config, ensemble: Ensemble, sky: SkyMap, files: DataFiles, threads: int
) -> tuple[Analysis, list[SkyMap], dict[str, SkyMap]]:
    """With it come the data's maps whose spectrum is taken, and their differences by name."""
    if len(files.differences) != len(config.differences):
        raise Refusal(
            f"{files.map}: 'splits' asks for {len(config.differences)} difference maps; pass each with --difference"
        )
    if not config.input.files and config.simulation.content == "signal" and "noise" in ensemble.kinds:
        raise Refusal(
            f"{sky.source}: simulation.content is signal, so it holds no noise to subtract; "
            "make the batches with ensemble.content signal"
        )
    method = ensemble.method_for(config)
    if len(files.cross) != (2 if method.cross else 0):
        mend = f"pass the maps of {' and '.join(method.parts)} with --cross" if method.cross else "leave --cross out"
        raise Refusal(f"{files.map}: spectrum.cross is {method.cross or 'not set'}; {mend}")
    if method.cross and files.cross[0].samefile(files.cross[1]):
        raise Refusal(f"{files.cross[0]}: is given twice as --cross, which would keep its noise; give both splits")
    for path in files.cross:
        if (split := options_of(path).get("split")) and split not in method.parts:
            raise Refusal(
                f"{path}: is the split {split}, and spectrum.cross needs {' and '.join(method.parts)}; give those"
            )
    if not config.input.files and config.simulation.realisation in ensemble.numbers:
        log.warning(
            "%s: realisation %d is the simulated data themselves, which pulls the estimate to the theory; leave it out",
            *(ensemble.path, config.simulation.realisation),
        )
    data = [read_map(path) for path in files.cross] or [sky]
    differences = {name: read_map(path) for name, path in zip(config.differences, files.differences, strict=True)}
    pairs = {name: [difference] for name, difference in differences.items()}  # all there is with batches of 1.0.0
    if blanks := ensemble.blanks:
        header, pairs = {name: getattr(blanks["all"], name) for name in HEADER}, pairs_of(config, blanks)
        for part, given in zip(method.parts, data, strict=True):
            check_part(given, blanks[part], "noise" in ensemble.kinds)
        for name, (first, second) in pairs.items():
            check_like(differences[name], ensemble.path, header, np.intersect1d(first.pixels, second.pixels))
    return Analysis(config, method, data, pairs, threads), data, differences


def _names_beside(output: Path, kinds: Sequence[str], sacc: bool) -> dict[str, Path]:
    """Where the files with fixed names go. They take the output's stem if another file has one of those names."""
    maps = [f"{kind}_{moment}.fits" for kind in kinds for moment in ("mean", "variance")]
    names, prefix = ["null_tests.ecsv", "null_spectra.ecsv", "covariance.h5", "weights.fits", *maps], ""
    if output.name in names or not all(is_free(output.with_name(name)) for name in names):
        prefix = f"{output.stem}."
        log.warning("%s: other files have the usual names; writing %scovariance.h5, and so on", output, prefix)
    paths = {name: output.with_name(prefix + name) for name in names}
    paths |= {"sacc": output.with_suffix(".sacc.fits")} if sacc else {}
    announce(*paths.values(), output.with_suffix(".windows.h5"))
    return paths


def _write_band_powers(
    path: Path,
    estimator: Estimator,
    measured: Array,
    calibration: Calibration,
    expected: Array | None,
    unit: str | None,
) -> None:
    parts = {"": calibration.debias(measured), "_error": calibration.errors, "_noise_bias": calibration.noise_bias}
    parts |= {"_leakage": calibration.leakage} | ({} if expected is None else {"_input": expected})
    power = {name + suffix: rows[i] for suffix, rows in parts.items() for i, name in enumerate(estimator.names)}
    bands = {"ell_min": estimator.ell_min, "ell_max": estimator.ell_max, "windows": estimator.windows}
    transfer = {f"{name}_transfer": row for name, row in zip(estimator.names, calibration.transfer, strict=True)}
    write_spectrum(path, Spectrum(**bands, power=power, unit=unit), transfer)


def _on_solved_pixels(sky: SkyMap, values: Array, unit: str | None) -> SkyMap:
    pixels = np.sort(sky.pixels[sky.solved])
    return replace(sky, pixels=pixels, solved=np.ones(len(pixels), bool), columns={"values": values}, unit=unit)


def _write_weights(path: Path, sky: SkyMap, estimator: Estimator) -> None:
    weights, pixels = estimator.weighting.weights, np.sort(sky.pixels[sky.solved])
    values = np.zeros((len(weights), len(pixels)))
    values[:, np.searchsorted(pixels, estimator.area.pixels)] = weights / weights.max(axis=1, keepdims=True)
    about = {"columns": "the weights of T, E and B"}
    write_map(path, _on_solved_pixels(sky, values, None), about, partial=sky.partial)


def _write_moments(paths: Mapping[str, Path], sky: SkyMap, moments: Mapping[str, Moments]) -> None:
    for kind, own in moments.items():
        mean, variance = (own.mean, sky.unit), (own.squares / (own.count - 1), f"{sky.unit}^2")
        for name, (values, unit) in (("mean", mean), ("variance", variance)):
            image = _on_solved_pixels(sky, values, unit)
            write_map(paths[f"{kind}_{name}.fits"], image, {"realisations": own.count}, partial=sky.partial)
