"""Run a batch of realisations, keeping each on disk until the batch is whole."""

import hashlib
import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from skyloom.config.schema import MOST_REALISATIONS, Config
from skyloom.core.custody import announce, try_writing
from skyloom.core.errors import Refusal
from skyloom.core.files import attribute, create_hdf5, hdf5_format, open_hdf5
from skyloom.core.fingerprints import fingerprint
from skyloom.core.frames import frame_name
from skyloom.core.parallel import Team, log
from skyloom.ensembles.experiment import Experiment, Realisation, Sources
from skyloom.ensembles.moments import Moments
from skyloom.ensembles.origin import origin
from skyloom.maps.skymap import SkyMap
from skyloom.maps.writer import write_map
from skyloom.streams.writer import write_stream


def run_batch(config: Config, sources: Sources, numbers: range, output: Path, team: Team) -> dict[str, Any]:
    """Write the batch file, and return what belongs in its record."""
    if not numbers:
        raise Refusal(f"{output}: 'last' is below 'first'; give at least one realisation")
    if numbers.stop - numbers.start > MOST_REALISATIONS or numbers.stop > 2**63:
        raise Refusal(f"{output}: 'last' is too high; give at most {MOST_REALISATIONS} realisations")
    folder = output.with_suffix(".unfinished")
    paths = {number: folder / f"{number}.h5" for number in numbers}
    team.on_root(lambda: try_writing(paths[numbers[0]]))
    team.on_root(lambda: announce(*paths.values()))
    made_from = team.on_root(lambda: origin(config, sources))
    identity = team.on_root(lambda: _identity(config, sources, made_from))
    experiment = Experiment(team.on_root(lambda: _in_data_frame(config, sources)), sources, team)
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
                    path = output.parent / "maps" / f"{number}_{kind}.fits"
                    write_map(path, sky, {"realisation": number}, partial=config.map.partial)
                _save(paths[number], identity, realisation)
        seconds.append(time.perf_counter() - began)
        log.info("realisation %d took %.2f s", number, seconds[-1])
    team.on_root(lambda: _combine(experiment, paths, made_from, output))
    team.on_root(lambda: _clear(folder))
    return {"realisations": [numbers[0], numbers[-1]], "resumed": kept, "seconds_per_realisation": seconds}


def _in_data_frame(config: Config, sources: Sources) -> Config:
    """The data's sky passes through one pixel window, so the simulated one gets its pixels in the map's frame."""
    if not sources.streams:
        return config
    with open_hdf5(sources.streams[0], "tod") as file:
        return config.with_sky_frame(config.map.frame or frame_name(attribute(file, "frame"), sources.streams[0]))


def _identity(config: Config, sources: Sources, made_from: dict[str, Any]) -> str:
    """All that must be the same to go on with an interrupted batch. Its files are on this disk, so none is sampled."""
    named: list[Any] = [*sources.streams, sources.noise, sources.theory, *config.files_read()]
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


def _save(path: Path, identity: str, realisation: Realisation) -> None:
    sky = next(iter(realisation.maps.values()))
    with create_hdf5(path, "realisation") as file:
        file.attrs.update(nside=sky.nside, frame=sky.frame, unit=sky.unit)
        file.attrs["hits"] = hashlib.sha256(sky.columns["hits"][np.argsort(sky.pixels)].tobytes()).hexdigest()
        file.update(identity=identity, pixels=sky.pixels[sky.solved])
        file.update({f"spectra/{name}": bands for name, bands in realisation.spectra.items()})
        file.update({f"maps/{kind}": m.columns["values"][:, m.solved] for kind, m in realisation.maps.items()})


def _combine(experiment: Experiment, paths: dict[int, Path], made_from: dict[str, Any], output: Path) -> None:
    spectra: dict[str, list[Any]] = {}
    moments: dict[str, Moments] = {}
    for path in paths.values():
        with open_hdf5(path, "realisation") as file:
            header, pixels = (
                {name: attribute(file, name) for name in ("nside", "frame", "unit")},
                file["pixels"][:],
            )
            # Large streams are only sampled for ``made_from``; the hits vouch for all their pointing and flags.
            made_from = made_from | {"pointing and flags": attribute(file, "hits")}
            # The order of the pixels depends on the number of ranks, which a rerun may change.
            order = np.argsort(pixels)
            for name, bands in file["spectra"].items():
                spectra.setdefault(name, []).append(bands[:])
            for kind, values in file["maps"].items():
                moments[kind] = Moments(1, values[:][:, order], 0.0) + moments.get(kind)
    with create_hdf5(output, "batch") as file:
        file.attrs.update(header)
        file.update(made_from=json.dumps(made_from), realisations=list(paths), pixels=pixels[order])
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
