"""What a batch was made from. Batches are joined only if this is the same."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

from skyloom import __version__
from skyloom.config.ensemble_keys import unused_keys
from skyloom.config.schema import Config
from skyloom.core.fingerprints import fingerprint
from skyloom.ensembles.analysis import Method
from skyloom.ensembles.experiment import Sources


def maps_origin(config: Config, sources: Sources) -> dict[str, Any]:
    """By dotted key, with each file's content in place of its name."""
    settings = config.model_dump(mode="json", exclude=unused_keys(config) | {"ensemble": True, "splits": True})
    settings |= {"ensemble": {"content": config.ensemble.content}}
    files = {"--like": sources.streams, "--noise": [sources.noise], "--theory": [sources.theory]}
    return (
        {"skyloom's version": __version__}
        | _with_contents(config, settings)
        | {"average.enabled": config.averaged, "splits": sorted(config.differences)}
        | {"calibrate.enabled": config.calibrated}
        | detectors_origin(config)
        | {option: fingerprint(filter(None, paths), portable=True) for option, paths in files.items()}
    )


def detectors_origin(config: Config) -> dict[str, Any]:
    return {"splits.detectors": config.splits.detectors}


def spectra_origin(config: Config, method: Method) -> dict[str, Any]:
    """What band powers depend on besides the maps."""
    settings = config.spectrum.model_dump(mode="json") | asdict(method) | {"beam_fwhm_arcmin": config.beam_fwhm_arcmin}
    return _with_contents(config, {"spectrum": settings})


def first_difference(one: Mapping[str, Any], other: Mapping[str, Any]) -> str | None:
    return next((key for key in {**one, **other} if json.dumps(one.get(key)) != json.dumps(other.get(key))), None)


def _with_contents(config: Config, sections: dict[str, Any]) -> dict[str, Any]:
    flat = dict(_flat(sections))
    return flat | {key: fingerprint([name], portable=True) for key, name in config.named_files.items() if key in flat}


def _flat(values: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(values, dict | list):
        for name, value in values.items() if isinstance(values, dict) else enumerate(values):
            yield from _flat(value, f"{key}.{name}".lstrip("."))
    else:
        yield key, values
