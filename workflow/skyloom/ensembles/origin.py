"""What a batch was made from. Batches are joined only if this is the same."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from skyloom import __version__
from skyloom.config.schema import Config
from skyloom.core.fingerprints import fingerprint
from skyloom.ensembles.experiment import Sources

# Keys that change no realisation. Any other counts, so that a new key is safe by default.
_FREE: Any = dict.fromkeys(
    ("version", "preset", "output_dir", "log_dir", "input", "clean", "compute", "paper"), True
) | {
    "simulation": {"realisation", "content", "single_precision"},
    "ensemble": {"realisations", "batch_size", "keep_maps", "keep_streams"},
}


def settings_origin(config: Config) -> dict[str, Any]:
    """By dotted key, with each file's content in place of its name."""
    estimation = set(type(config.noise).model_fields) - {"model"}  # the estimate itself is among the files
    free = _FREE | {"map": config.free_map_keys | {"partial"}, "noise": estimation}
    settings = dict(_flat(config.model_dump(mode="json", exclude=free)))
    settings |= {key: fingerprint([name], portable=True) for key, name in config.named_files.items() if key in settings}
    return settings | {"spectrum.beam_fwhm_arcmin": config.beam_fwhm_arcmin, "average.enabled": config.averaged}


def origin(config: Config, sources: Sources) -> dict[str, Any]:
    files = {"--like": sources.streams, "--noise": [sources.noise], "--theory": [sources.theory]}
    digests = {option: fingerprint(filter(None, paths), portable=True) for option, paths in files.items()}
    return {"skyloom's version": __version__} | settings_origin(config) | digests


def first_difference(one: Mapping[str, Any], other: Mapping[str, Any], within: tuple[str, ...] = ("",)) -> str | None:
    """The first key that differs, of those that start with one of ``within``."""
    keys = (key for key in {**one, **other} if key.startswith(within))
    return next((key for key in keys if json.dumps(one.get(key)) != json.dumps(other.get(key))), None)


def _flat(values: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(values, dict | list):
        for name, value in values.items() if isinstance(values, dict) else enumerate(values):
            yield from _flat(value, f"{key}.{name}".lstrip("."))
    else:
        yield key, values
