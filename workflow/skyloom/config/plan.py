"""What the rules need to know: paths and command-line options, derived from the config."""

import json
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from skyloom.config.conflicts import reconciled
from skyloom.config.ensemble_keys import other_scans, unused_keys
from skyloom.config.job_files import UsersFiles
from skyloom.config.loading import layered, matching, nested, validated
from skyloom.config.yaml_text import read_yaml
from skyloom.core.arrays import slabs
from skyloom.core.errors import Refusal
from skyloom.core.files import hdf5_format
from skyloom.core.options import declared
from skyloom.core.sections import quotable
from skyloom.mapmaking.settings import LIMIT_KEYS, MODEL_KEYS, MapSettings
from skyloom.streams.reader import has_time_constant, natural_key

# Snakemake takes braces for wildcards and <name> for a variable, and has no way to escape either in all places.
_NOT_IN_PATHS = re.compile(r"[{}\n]|<[a-z][a-z0-9_]*>")
_MOST_NAME_BYTES = 255
_ON_BY_DEFAULT = {entry.name for entry in declared(MapSettings) if entry.default is True}
_DETECTORS_A_WORD = 200  # Linux passes no word of over 128 kB to a command


class Plan:
    """``overrides`` is Snakemake's config. It lies over ./config.yaml, unless the workflow is a module."""

    def __init__(self, overrides: Mapping[str, Any], *, is_module: bool, source: str = "") -> None:
        path = Path("config.yaml")
        own = read_yaml(path) if os.path.lexists(path) and not is_module else {}
        if overrides.get("preset", own.get("preset")) != own.get("preset"):
            own = {"compute": own.get("compute") or {}}  # another experiment, on the same site
        sources = ["config.yaml"] * bool(own) + ["the given config"] * bool(overrides)
        source = source or " with ".join(sources) or "defaults"
        self.given, config = overrides, validated(own, source, overrides)
        self.results, self.logs = (_folder(config, key, source) for key in ("output_dir", "log_dir"))
        self.simulated = not config.input.files
        self.files = [path for pattern in config.input.files for path in _matches(pattern, source)]
        for key, name in [*config.named_files.items(), *(("input.files", name) for name in self.files)]:
            _check_name(name, key, source)
            if not os.path.isfile(name):  # noqa: PTH113
                raise Refusal(f"{source}: {key}: no file matches {quotable(name)!r}; paths count from {Path.cwd()}")
        self.users_files = UsersFiles([*self.files, *config.files_read()])
        config, self.notices = reconciled(config, source)
        self.config = config
        ready = (
            self.files
            and all(hdf5_format(Path(path)) == "skyloom-tod" for path in self.files)
            and not config.input.model_dump(exclude={"files", "format"}, exclude_defaults=True)
        )
        self.imported = not (self.simulated or ready)
        self.raw = self.files if ready else [self.result("tod.h5")]
        if self.imported and self.raw[0] in self.files:
            raise Refusal(f"{self.raw[0]}: is both an input and a result; move it, or choose another 'output_dir'")
        self.uncalibrated = [self.result("clean.h5")] if config.cleaned else self.raw
        self.unaveraged = [self.result("calibrated.h5")] if config.calibrated else self.uncalibrated
        self.streams = [self.result("circles.h5")] if config.averaged else self.unaveraged
        noiseless = self.simulated and config.simulation.content == "signal"  # so there is nothing to estimate
        self.noise = [] if config.noise.model == "true" or noiseless else [self.result("noise.h5")]
        self.band_powers = self.result("ensemble/bandpowers.ecsv" if config.ensemble.realisations else "cl.ecsv")
        names = [] if config.paper else config.variants
        self.variants = {name: self._variant(name, [own, overrides], f"{source}: variants.{name}") for name in names}
        if len({bool(variant.config.ensemble.realisations) for variant in self.variants.values()}) > 1:
            raise Refusal(
                f"{source}: variants: only some have an ensemble, so only some would lose their noise; "
                "set ensemble.realisations for all, or for none"
            )

    def result(self, name: str) -> str:
        """A path under ``output_dir``. Snakemake matches paths as text, so it has no ./ even if that is the folder."""
        return str(Path(self.results, name))

    def logged(self, name: str) -> str:
        return str(Path(self.logs, name))

    def _variant(self, name: str, layers: list[Mapping[str, Any]], source: str) -> "Plan":
        changes = [nested(key, value) for key, value in self.config.variants[name].items()]
        own = {"output_dir": self.result(f"variants/{name}"), "log_dir": self.logged(f"variants/{name}")}
        own_keys: dict[str, Any] = own | {"variants": None, "paper": None}
        for key in own_keys.keys() & {key for change in changes for key in change}:
            raise Refusal(f"{source}: {key!r} cannot differ between variants; set it at the top of the config")
        return Plan(layered([*layers, *changes, own_keys], source), is_module=True, source=source)

    @property
    def all_notices(self) -> list[str]:
        """Those that concern what is run by default."""
        named = [f"variant {name}: {text}" for name, variant in self.variants.items() for text in variant.notices]
        return named if self.variants else self.notices

    def settings(self, include: Any, exclude: Any = None) -> list[str]:
        """``--set`` options for part of the config. A rule takes no more than it uses, or it would rerun needlessly."""
        sections = self.config.model_dump(mode="json", include=include, exclude=exclude)
        assignments: list[tuple[str, Any]] = list(sections.items())
        if detectors := sections.get("simulation", {}).get("detectors"):
            sections["simulation"]["detectors"] = detectors[:_DETECTORS_A_WORD]
            further = slabs(_DETECTORS_A_WORD, len(detectors), _DETECTORS_A_WORD)
            assignments += [("simulation.detectors+", detectors[start:stop]) for start, stop in further]
        return _assignments(assignments)

    def survey_settings(self, *, with_sky: bool) -> list[str]:
        unused = other_scans(self.config.simulation) | (set() if with_sky else {"sky"})
        return self.settings({"simulation"}, {"simulation": unused})

    def batch_settings(self) -> list[str]:
        """What a batch's maps depend on. Band powers count too if there are no maps to measure again."""
        config = self.config
        # Defaults depend on whether there are input files, so they are resolved here. A stand-in for the
        # files' names spares the command the checks on a simulated survey that it is not told of.
        resolved = {"input.files": [] if self.simulated else ["given"], "average.enabled": config.averaged}
        resolved["calibrate.enabled"] = config.calibrated
        resolved |= {"splits.pairs": sorted(config.split_pairs), "splits.detectors": config.splits.detectors}
        words = self.settings(None, unused_keys(config) | {"splits": True}) + _assignments(resolved.items())
        return words + self._spectrum_settings() * (not config.ensemble.store_maps)

    def batch_limits(self) -> Callable[[Any, Any], list[str]]:
        """The other settings of a batch, which trigger no rerun; see ``limits``."""
        words = self.settings({"map": self.config.free_map_keys | {"partial"}})
        return lambda wildcards, resources: words + self._spectrum_settings() * self.config.ensemble.store_maps

    def debias_settings(self) -> list[str]:
        config = self.config
        words = self.settings({"map": True, "splits": True}, {"map": config.free_map_keys | {"partial"}})
        words += _assignments([("input.files", ["given"]), ("simulation.seed", config.simulation.seed)])
        return words + self._spectrum_settings() + options(last=config.ensemble.realisations, sacc=config.ensemble.sacc)

    def _spectrum_settings(self) -> list[str]:
        return self.settings({"spectrum"}) + _assignments([("spectrum.beam_fwhm_arcmin", self.config.beam_fwhm_arcmin)])

    def average_options(self) -> list[str]:
        return options(**self.config.average.model_dump(exclude={"enabled"}), stokes=self.config.map.stokes)

    def model_options(self, *others: str) -> list[str]:
        """The map's options for stages that solve for the sky on their way."""
        keys = {*MODEL_KEYS, *LIMIT_KEYS, "frame", *others} - self.config.free_map_keys
        return options(**self.config.map.model_dump(include=keys))

    def calibrate_options(self) -> list[str]:
        own = options(**self.config.calibrate.model_dump(exclude={"enabled"}))
        return self.model_options("source_mask", "source_mask_frame", "tolerance") + own

    @property
    def lagged(self) -> bool:
        """Whether a detector has a time constant. Of input files, only the first is asked."""
        if self.simulated:
            return any(detector.time_constant_s for detector in self.config.simulation.detectors)
        return any(self.config.input.time_constants_s.values()) or has_time_constant(Path(self.files[0]))

    def noise_options(self) -> list[str]:
        own = options(**self.config.noise.model_dump(exclude={"model"}))
        return self.model_options("source_mask", "source_mask_frame", "deconvolve_beams") + own

    def map_options(self, name: str) -> list[str]:
        """For ``map``, ``binned``, or a split."""
        config = self.config
        weights = {"noise": self.noise, "noise_model": config.noise.model if self.noise else None}
        if name == "binned":
            return options(
                **config.map.model_dump(include={"nside", "stokes", "frame", "min_rcond", "partial"}),
                method="binned",
                **weights,
            )
        part: dict[str, Any] = (
            {"detector": config.split_detectors[name]}
            if name in config.split_detectors
            else {"split": name != "map" and name}
        )
        part["common_beam"] = config.map.deconvolve_beams and name != "map"  # so that the sky cancels between splits
        return options(**config.map.model_dump(exclude=config.free_map_keys), **weights, **part)

    def spectrum_options(self) -> list[str]:
        own = self.config.spectrum.model_dump(exclude={"cross"})
        return options(**own | {"beam_fwhm_arcmin": self.config.beam_fwhm_arcmin})

    def batches(self) -> list[str]:
        """Batches that exist are kept as they are, so that more realisations mean only new ones, and fewer none."""
        wanted, size = self.config.ensemble.realisations, self.config.ensemble.batch_size
        folder = Path(self.results, "ensemble", "batches")
        found = (re.fullmatch(r"(?P<first>\d+)-(?P<last>\d+)\.(h5|unfinished)", path.name) for path in folder.glob("*"))
        spans = {(int(name["first"]), int(name["last"])) for name in found if name}
        present = sorted(spans, key=lambda span: (span[0], -span[1]))  # of those that start alike, the longest first
        divisible = self.config.ensemble.store_maps  # `debias` can then take a part of a batch
        ranges, following = [], 1
        for first, last in present:
            if following <= first <= min(last, wanted) and (divisible or last <= wanted):
                ranges += [*slabs(following, first, size), (first, last + 1)]
                following = last + 1
        ranges += slabs(following, wanted + 1, size)
        return [self.result(f"ensemble/batches/{start}-{stop - 1}.h5") for start, stop in ranges]

    def limits(self, *others: str) -> Callable[[Any, Any], list[str]]:
        """Map options that change no result. Taking ``resources`` makes it a parameter that triggers no rerun."""
        keys = self.config.free_map_keys & {*LIMIT_KEYS, *others}
        return lambda wildcards, resources: options(**self.config.map.model_dump(include=keys))


def _assignments(pairs: Iterable[tuple[str, Any]]) -> list[str]:
    return [word for key, value in pairs for word in ("--set", f"{key}={json.dumps(value, ensure_ascii=False)}")]


def options(**values: Any) -> list[str]:
    """Command-line options, joined to their values so that a value may start with a dash."""
    words = []
    for key, value in values.items():
        name = "--template" if key == "templates" else "--" + key.replace("_", "-")
        for item in value if isinstance(value, list) else [value]:
            if item is False and key in _ON_BY_DEFAULT:
                words.append(f"--no-{name[2:]}")
            elif item is not None and item is not False:
                words.append(name if item is True else f"{name}={item}")
    return words


def _matches(pattern: str, source: str) -> list[str]:
    if not (found := matching(pattern)):
        raise Refusal(f"{source}: input.files: no file matches {quotable(pattern)!r}; paths count from {Path.cwd()}")
    return sorted((str(Path(name)) for name in found), key=natural_key)


def _check_name(name: str, key: str, source: str) -> None:
    if found := _NOT_IN_PATHS.search(name):
        raise Refusal(f"{source}: {key}: Snakemake would misread {found[0]!r:.60} in {quotable(name)!r}; rename it")


def _folder(config: Any, key: str, source: str) -> str:
    name: str = getattr(config, key)
    _check_name(name, key, source)
    nearest = next(place for place in (Path(name), *Path(name).absolute().parents) if os.path.lexists(place))
    if not nearest.is_dir() or any(len(os.fsencode(part)) > _MOST_NAME_BYTES for part in Path(name).parts):
        raise Refusal(f"{source}: {key}: {quotable(name)!r} cannot be made a folder; choose another")
    return str(Path(name))
