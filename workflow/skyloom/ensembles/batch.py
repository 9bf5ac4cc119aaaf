"""Run a batch of realisations, keeping each on disk until the batch is whole."""

import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np

from skyloom.config.schema import Config
from skyloom.core.errors import Refusal
from skyloom.core.files import attribute, create_hdf5, open_hdf5
from skyloom.core.parallel import Team, log
from skyloom.ensembles.experiment import Experiment, Realisation, Sources
from skyloom.ensembles.moments import Moments
from skyloom.maps.skymap import SkyMap
from skyloom.maps.writer import write_map
from skyloom.streams.writer import write_stream


def run_batch(config: Config, sources: Sources, numbers: range, output: Path, team: Team) -> dict[str, Any]:
    """Write the batch file, and return what belongs in its record."""
    if not numbers:
        raise Refusal(f"{output}: 'last' is below 'first'; give at least one realisation")
    experiment = Experiment(config, sources, team)
    folder, identity = output.with_suffix(".unfinished"), _identity(config, sources)
    paths = {number: folder / f"{number}.h5" for number in numbers}
    kept = team.on_root(lambda: [number for number, path in paths.items() if _is_finished(path, identity)])
    seconds = []
    for number in (number for number in numbers if number not in kept):
        began = time.perf_counter()
        realisation = experiment.realise(number)
        for kind in realisation.maps if config.ensemble.keep_streams else ():
            path = output.parent / "streams" / f"{number}_{kind}.h5"
            write_stream(path, experiment.stream(number, kind), comm=team.comm, threads=team.threads)
        with team.together():
            if team.rank == 0:
                for kind, sky in realisation.maps.items() if config.ensemble.keep_maps else ():
                    write_map(output.parent / "maps" / f"{number}_{kind}.fits", sky, {"realisation": number})
                _save(paths[number], identity, realisation)
        seconds.append(time.perf_counter() - began)
        log.info("realisation %d took %.2f s", number, seconds[-1])
    team.on_root(lambda: _combine(experiment, paths, output))
    team.on_root(lambda: shutil.rmtree(folder))
    return {"realisations": [numbers[0], numbers[-1]], "resumed": kept, "seconds_per_realisation": seconds}


def _identity(config: Config, sources: Sources) -> str:
    """All that a realisation depends on, besides its number."""
    named: list[Any] = [*sources.streams, sources.noise, sources.theory, *config.files_read]
    files = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in map(Path, filter(None, named))]
    free: Any = {
        "compute": True,
        "ensemble": {"realisations", "batch_size"},
        "map": {"memory_gb", "max_iterations"},
    }
    return repr((config.model_dump(exclude=free), files))


def _is_finished(path: Path, identity: str) -> bool:
    if not path.exists():
        return False
    with open_hdf5(path, "realisation") as file:
        return file["identity"].asstr()[()] == identity


def _save(path: Path, identity: str, realisation: Realisation) -> None:
    sky = next(iter(realisation.maps.values()))
    with create_hdf5(path, "realisation") as file:
        file.attrs.update(nside=sky.nside, frame=sky.frame, unit=sky.unit)
        file.update(identity=identity, pixels=sky.pixels[sky.solved])
        file.update({f"spectra/{name}": bands for name, bands in realisation.spectra.items()})
        file.update({f"maps/{kind}": m.columns["values"][:, m.solved] for kind, m in realisation.maps.items()})


def _combine(experiment: Experiment, paths: dict[int, Path], output: Path) -> None:
    spectra: dict[str, list[Any]] = {}
    moments: dict[str, Moments] = {}
    for path in paths.values():
        with open_hdf5(path, "realisation") as file:
            header, pixels = (
                {name: attribute(file, name) for name in ("nside", "frame", "unit")},
                file["pixels"][:],
            )
            # The order of the pixels depends on the number of ranks, which a rerun may change.
            order = np.argsort(pixels)
            for name, bands in file["spectra"].items():
                spectra.setdefault(name, []).append(bands[:])
            for kind, values in file["maps"].items():
                moments[kind] = Moments(1, values[:][:, order], 0.0) + moments.get(kind)
    with create_hdf5(output, "batch") as file:
        file.attrs.update(header)
        file.update(realisations=list(paths), pixels=pixels[order])
        file.update({f"spectra/{name}": bands for name, bands in spectra.items()})
        for kind, moment in moments.items():
            file.update({f"mean/{kind}": moment.mean, f"squares/{kind}": moment.squares})
        if "signal" in moments:
            sky = SkyMap(
                **header,
                pixels=pixels[order],
                solved=np.ones(len(order), bool),
                columns={"values": moments["signal"].mean},
            )
            file["expected"] = experiment.expected(sky)
