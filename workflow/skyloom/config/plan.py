"""What the rules need to know: paths and command-line options, derived from the config."""

import glob
import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from skyloom.config.loading import merged, read_yaml, validated
from skyloom.core.arrays import slabs
from skyloom.core.errors import Refusal
from skyloom.core.files import hdf5_format
from skyloom.mapmaking.settings import MODEL_KEYS
from skyloom.streams.reader import natural_key

_FREE_MAP_KEYS = {"memory_gb", "checkpoint_seconds"}


class Plan:
    """``overrides`` is Snakemake's config. It lies over ./config.yaml, unless the workflow is a module."""

    def __init__(self, overrides: Mapping[str, Any], *, is_module: bool) -> None:
        path = Path("config.yaml")
        own = read_yaml(path) if path.exists() and not is_module else {}
        if overrides.get("preset", own.get("preset")) != own.get("preset"):
            own = {"compute": own.get("compute") or {}}  # another experiment, on the same site
        source = " with ".join(["config.yaml"] * bool(own) + ["the given config"] * bool(overrides)) or "defaults"
        self.config = config = validated(merged(own, overrides), source)
        self.results, self.logs = config.output_dir.rstrip("/"), config.log_dir.rstrip("/")
        self.simulated = not config.input.files
        self.files = [path for pattern in config.input.files for path in _matches(pattern, source)]
        for name in config.files_read:
            _matches(glob.escape(name), source)
        if braced := [
            name for name in (self.results, self.logs, *self.files, *config.files_read) if re.search("[{}]", name)
        ]:
            raise Refusal(f"{source}: Snakemake reads the braces in {braced[0]!r} as a wildcard; rename it")
        ready = (
            self.files
            and all(hdf5_format(Path(path)) == "skyloom-tod" for path in self.files)
            and not config.input.model_dump(exclude={"files", "format"}, exclude_defaults=True)
        )
        self.raw = self.files if ready else [f"{self.results}/tod.h5"]
        self.streams = [f"{self.results}/circles.h5"] if config.averaged else self.raw
        noiseless = self.simulated and config.simulation.content == "signal"  # so there is nothing to estimate
        self.noise = [] if config.noise.model == "true" or noiseless else [f"{self.results}/noise.h5"]

    def settings(self, include: Any, exclude: Any = None) -> list[str]:
        """``--set`` options for part of the config. A rule takes no more than it uses, or it would rerun needlessly."""
        sections = self.config.model_dump(mode="json", include=include, exclude=exclude)
        return [
            word
            for name, values in sections.items()
            for word in ("--set", f"{name}={json.dumps(values, ensure_ascii=False)}")
        ]

    def ensemble_settings(self, *, simulation: bool) -> list[str]:
        config = self.config
        include = {
            "simulation": True,
            "average": True,
            "noise": {"model"},
            "ensemble": {"content", "keep_maps", "keep_streams"},
        }
        words = self.settings(
            {"map": True, "splits": True, "spectrum": True} | (include if simulation else {}),
            {"map": _FREE_MAP_KEYS, "simulation": {"realisation", "content"}},
        )
        # Defaults depend on whether there are input files, so they are resolved here. A stand-in for the
        # files' names spares the command the checks on a simulated survey that it is not told of.
        resolved: dict[str, Any] = {"spectrum.beam_fwhm_arcmin": config.beam_fwhm_arcmin}
        resolved["input.files"] = [] if self.simulated and simulation else ["given"]
        resolved |= {"average.enabled": config.averaged} if simulation else {"simulation.seed": config.simulation.seed}
        return words + [word for key, value in resolved.items() for word in ("--set", f"{key}={json.dumps(value)}")]

    def average_options(self) -> list[str]:
        return options(**self.config.average.model_dump(exclude={"enabled"}), stokes=self.config.map.stokes)

    def noise_options(self) -> list[str]:
        return options(
            **self.config.map.model_dump(include={*MODEL_KEYS, "frame"}),
            **self.config.noise.model_dump(exclude={"model"}),
        )

    def map_options(self, name: str) -> list[str]:
        """For ``map``, ``binned``, or a split."""
        config = self.config
        weights = {"noise": self.noise, "tabulated": config.noise.model == "table" and bool(self.noise)}
        if name == "binned":
            return options(
                **config.map.model_dump(include={"nside", "stokes", "frame", "min_rcond"}),
                method="binned",
                **weights,
            )
        part = (
            {"detector": config.split_detectors[name]}
            if name in config.split_detectors
            else {"split": name != "map" and name}
        )
        return options(**config.map.model_dump(exclude=_FREE_MAP_KEYS), **weights, **part)

    def spectrum_options(self) -> list[str]:
        return options(**self.config.spectrum.model_dump() | {"beam_fwhm_arcmin": self.config.beam_fwhm_arcmin})

    def batches(self) -> list[str]:
        """Batches that exist are kept as they are, so that more realisations mean only new batches."""
        wanted, size = self.config.ensemble.realisations, self.config.ensemble.batch_size
        folder = Path(self.results, "ensemble", "batches")
        found = (re.fullmatch(r"(\d+)-(\d+)\.(h5|unfinished)", path.name) for path in folder.glob("*"))
        ranges, following = [], 1
        for first, last in [*sorted({(int(m[1]), int(m[2])) for m in found if m}), (wanted + 1, wanted)]:
            if following <= first and last <= wanted:
                ranges += [*slabs(following, first, size), *([(first, last + 1)] if first <= last else [])]
                following = last + 1
        return [f"{self.results}/ensemble/batches/{start}-{stop - 1}.h5" for start, stop in ranges]

    def limits(self, *names: str) -> Callable[[Any, Any], list[str]]:
        """Map options that change no result, as a parameter that triggers no rerun."""
        return lambda wildcards, resources: options(**self.config.map.model_dump(include=set(names)))


def options(**values: Any) -> list[str]:
    """Command-line options, joined to their values so that a value may start with a dash."""
    words = []
    for key, value in values.items():
        name = "--template" if key == "templates" else "--" + key.replace("_", "-")
        for item in value if isinstance(value, list) else [value]:
            if item is not None and item is not False:
                words.append(name if item is True else f"{name}={item}")
    return words


def _matches(pattern: str, source: str) -> list[str]:
    expanded = str(Path(pattern).expanduser())
    found = [pattern] if Path(pattern).is_file() else glob.glob(expanded, recursive=True)  # noqa: PTH207
    if not found:
        raise Refusal(f"{source}: no file matches {pattern!r}; paths count from {Path.cwd()}")
    return sorted(found, key=natural_key)
