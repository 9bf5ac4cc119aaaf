"""Run a batch of realisations, keeping each on disk until the batch is whole."""

import errno
import hashlib
import json
import shutil
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from skyloom.config.schema import MOST_REALISATIONS, Config
from skyloom.core.arrays import order_of_distinct
from skyloom.core.custody import announce, try_writing
from skyloom.core.errors import Refusal
from skyloom.core.files import atomic, attribute, create_hdf5, hdf5_format, open_hdf5, stamp
from skyloom.core.fingerprints import fingerprint
from skyloom.core.frames import frame_name
from skyloom.core.parallel import Team, log
from skyloom.ensembles.analysis import Analysis, Method, pairs_of
from skyloom.ensembles.experiment import Experiment, Sources
from skyloom.ensembles.moments import Moments
from skyloom.ensembles.origin import maps_origin, spectra_origin
from skyloom.ensembles.stored import HEADER, Maps, read_blanks, read_realisation, write_realisation
from skyloom.maps.reader import read_map
from skyloom.maps.skymap import SkyMap
from skyloom.maps.writer import write_map
from skyloom.streams.writer import write_stream


def run_batch(
    config: Config, sources: Sources, numbers: range, output: Path, team: Team, data_paths: Sequence[Path] = ()
) -> dict[str, Any]:
    """Write the batch file, and return what belongs in its record. ``data_paths`` are the maps that choose weights."""
    if not numbers:
        raise Refusal(f"{output}: 'last' is below 'first'; give at least one realisation")
    if numbers.stop - numbers.start > MOST_REALISATIONS or numbers.stop > 2**63:
        raise Refusal(f"{output}: 'last' is too high; give at most {MOST_REALISATIONS} realisations")
    # Stored maps are measured by `debias`, so the band powers beside them can stay those of the plain estimator.
    method = Method() if config.ensemble.store_maps else Method.of(config)
    if method.weights == "auto" and len(data_paths) != len(method.parts):
        raise Refusal(
            f"{output}: spectrum.weights auto needs the data, since ensemble.store_maps is false; "
            f"pass their map of {' and of '.join(method.parts)} with --map"
        )
    folder = output.with_suffix(".unfinished")
    paths = {number: folder / f"{number}.h5" for number in numbers}
    team.on_root(lambda: try_writing(paths[numbers[0]]))
    team.on_root(lambda: announce(*paths.values()))
    made_from = team.on_root(lambda: maps_origin(config, sources))
    identity = team.on_root(lambda: _identity(config, sources, made_from))
    made_from |= team.on_root(lambda: spectra_origin(config, method))
    experiment = Experiment(team.on_root(lambda: _in_data_frame(config, sources)), sources, team)
    kept = team.on_root(lambda: [number for number, path in paths.items() if _is_finished(path, identity)])
    seconds = []
    for number in (number for number in numbers if number not in kept):
        began = time.perf_counter()
        maps = experiment.realise(number)
        for kind in maps["all"] if config.ensemble.keep_streams else ():
            path = output.parent / "streams" / f"{number}_{kind}.h5"
            write_stream(path, experiment.as_recorded(number, kind), comm=team.comm, threads=team.threads)
        with team.together():
            if team.rank == 0:
                for kind, sky in maps["all"].items() if config.ensemble.keep_maps else ():
                    path = output.parent / "maps" / f"{number}_{kind}.fits"
                    write_map(path, sky, {"realisation": number}, partial=config.map.partial)
                _save(paths[number], identity, maps)
        seconds.append(time.perf_counter() - began)
        log.info("realisation %d took %.2f s", number, seconds[-1])

    def combine() -> None:
        data = [read_map(path) for path in data_paths] if method.weights == "auto" else []
        _combine(experiment, method, data, paths, made_from, output, team.threads)
        _clear(folder)

    team.on_root(combine)
    return {"realisations": [numbers[0], numbers[-1]], "resumed": kept, "seconds_per_realisation": seconds}


def _in_data_frame(config: Config, sources: Sources) -> Config:
    """The data's sky passes through one pixel window, so the simulated one gets its pixels in the map's frame."""
    if not sources.streams:
        return config
    with open_hdf5(sources.streams[0], "tod") as file:
        return config.with_sky_frame(config.map.frame or frame_name(attribute(file, "frame"), sources.streams[0]))


def _identity(config: Config, sources: Sources, made_from: dict[str, Any]) -> str:
    """All that must be the same to go on with an interrupted batch. Its files are on this disk, so none is sampled."""
    named: list[Any] = [*sources.streams, sources.noise, sources.theory, *config.files_read("simulation.", "map.")]
    return json.dumps(
        [made_from, config.ensemble.keep_maps, config.ensemble.keep_streams, fingerprint(filter(None, named))]
    )


def _clear(folder: Path) -> None:
    """Remove the realisations, and the folder unless it holds something else."""
    for path in folder.glob("*.h5"):
        with suppress(Refusal):
            if hdf5_format(path) == "skyloom-realisation":
                path.unlink()
    with suppress(OSError):
        folder.rmdir()


def _is_finished(path: Path, identity: str) -> bool:
    if not path.exists():
        return False
    with open_hdf5(path, "realisation") as file:
        return file["identity"].asstr()[()] == identity


def _save(path: Path, identity: str, maps: Maps) -> None:
    sky = next(iter(maps["all"].values()))
    with create_hdf5(path, "realisation") as file:
        file.attrs["hits"] = hashlib.sha256(sky.columns["hits"][order_of_distinct(sky.pixels)].tobytes()).hexdigest()
        file["identity"] = identity
        write_realisation(file, maps)


def _combine(
    experiment: Experiment,
    method: Method,
    data: Sequence[SkyMap],
    paths: dict[int, Path],
    made_from: dict[str, Any],
    output: Path,
    threads: int,
) -> None:
    config, first = experiment.config, next(iter(paths.values()))
    with open_hdf5(first, "realisation") as file:
        blanks = read_blanks(file)
        # Large streams are only sampled for ``made_from``; the hits vouch for all their pointing and flags.
        made_from = made_from | {"pointing and flags": attribute(file, "hits"), "pointing": blanks["all"].pointing}
    content: dict[str, Any] = {"made_from": json.dumps(made_from), "realisations": list(paths)}
    for part, blank in blanks.items():
        if config.ensemble.content != "noise":
            content[f"parts/{part}/fixed"] = fixed = experiment.fixed_sky(blank)
            blanks[part] = replace(blank, columns=blank.columns | {"values": fixed})
        content |= {f"parts/{part}/pixels": blank.pixels, f"parts/{part}/covariance": blank.columns["covariance"]}
        if blank.beam_window is not None:
            content[f"parts/{part}/beam_window"] = blank.beam_window
    analysis = Analysis(config, method, data or [blanks[p] for p in method.parts], pairs_of(config, blanks), threads)
    if config.ensemble.content != "noise":
        content |= {"theory": experiment.theory, "expected": analysis.expected(experiment.theory, blanks)}
    # Version 1.0.0 would take any band powers under 'spectra' for those of the plain estimator.
    group = "spectra" if method == Method() else "weighted_spectra"
    if method != Method():
        content["weights"] = analysis.estimator.weighting.weights
    moments: dict[str, Moments] = {}
    for path in paths.values():
        with open_hdf5(path, "realisation") as file:
            maps = read_realisation(file, 0, blanks)
        for name, bands in analysis.measure(maps).items():
            content.setdefault(f"{group}/{name}", []).append(bands)
        for kind, sky in maps["all"].items():
            moments[kind] = Moments(1, sky.columns["values"], 0.0) + moments.get(kind)
    for kind, moment in moments.items():
        content |= {f"mean/{kind}": moment.mean, f"squares/{kind}": moment.squares}
    content["pixels"] = blanks["all"].pixels
    _write(output, blanks["all"], content, list(paths.values()) if config.ensemble.store_maps else [])


def _write(output: Path, sky: SkyMap, content: dict[str, Any], realisations: Sequence[Path]) -> None:
    """The maps may not fit in memory together, so they are copied one realisation at a time."""
    needed_bytes = sum(np.asarray(value).nbytes for value in content.values())
    needed_bytes += sum(path.stat().st_size for path in realisations) + (1 << 20)
    with atomic(output) as scratch:
        if shutil.disk_usage(scratch.parent).free < needed_bytes:  # HDF5 itself crashes on a full disk
            raise OSError(errno.ENOSPC, "")
        with h5py.File(scratch, "w", locking=False, track_order=True) as batch:
            stamp(batch, "batch")
            batch.attrs.update({name: getattr(sky, name) for name in HEADER})
            batch.update(content)
            for row, path in enumerate(realisations):
                with open_hdf5(path, "realisation") as file:
                    for values in (values for part in file["parts"].values() for values in part["maps"].values()):
                        shape = (len(realisations), *values.shape[1:])
                        batch.require_dataset(values.name, shape, values.dtype)[row] = values[0]
