"""Join batches into one ensemble, unless they differ from each other or from the data."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from skyloom.config.schema import Config
from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.files import attribute, open_hdf5
from skyloom.core.parallel import log
from skyloom.core.records import has_record, read_record, record_path
from skyloom.ensembles.analysis import Analysis, Method
from skyloom.ensembles.moments import Moments
from skyloom.ensembles.origin import detectors_origin, first_difference, spectra_origin
from skyloom.ensembles.stored import HEADER, read_blanks, read_realisation
from skyloom.mapmaking.settings import MODEL_KEYS
from skyloom.maps.skymap import SkyMap

_UNLIKE_NOISE = 1.5  # in variance; a half of the data has 2


@dataclass(frozen=True)
class _Batch:
    """``rows`` are the places of the realisations that are used. ``origin`` is empty for version 1.0.0."""

    path: Path
    numbers: Array
    rows: Array
    origin: dict[str, Any]
    has_maps: bool


class Ensemble:
    """The realisations up to number ``last`` in these batches, which must have been mapped like ``sky``."""

    def __init__(self, paths: Sequence[Path], sky: SkyMap, last: int | None = None) -> None:
        self._batches = [batch for path in paths if len((batch := _opened(path, sky, last)).rows)]
        self.numbers: list[int] = []
        for batch in self._batches:
            if repeated := set(own := batch.numbers[batch.rows].tolist()) & set(self.numbers):
                raise Refusal(f"{batch.path}: 'realisations' repeats number {min(repeated)}; give each once")
            self.numbers += own
        if len(self.numbers) < 3:
            raise Refusal(f"{paths[0]}: 'realisations' are fewer than 3; give more, from one config")
        self.path, self._origin = self._batches[0].path, self._batches[0].origin
        self._has_maps = all(batch.has_maps for batch in self._batches)
        self._check_origins()
        self._compare_map_making(Path(sky.source))
        with open_hdf5(self.path, "batch") as file:
            self.kinds = list(file["mean"])
            self.blanks = read_blanks(file) if "parts" in file else {}

    def _check_origins(self) -> None:
        for batch in self._batches[1:]:
            first, other = (
                {key: value for key, value in origin.items() if not (self._has_maps and key.startswith("spectrum."))}
                for origin in (self._origin, batch.origin)
            )
            if key := first_difference(first, other):
                what = repr(key) if first and other else "the version of skyloom"
                raise Refusal(f"{batch.path}: differs from {self.path} in {what}; make both again from one config")
        if not self._origin:
            log.warning("%s: does not record what it was made from, so that is taken on trust", self.path)

    def _compare_map_making(self, map_path: Path) -> None:
        """Warn unless the data were mapped like the realisations."""
        options, ours = options_of(map_path), dict(self._origin)
        if ours:  # where lists are kept by their entries' numbers
            ours["map.templates"] = [name for key, name in self._origin.items() if key.startswith("map.templates.")]
        for name in ("method", *MODEL_KEYS):
            theirs = options.get(name) or [] if name == "templates" else options.get(name)
            if name in options and theirs != ours.get(f"map.{name}", theirs):
                log.warning(
                    "%s: was made with another %r than %s, so its corrections may not fit", map_path, name, self.path
                )

    def method_for(self, config: Config) -> Method:
        """How the data are to be measured: as the config says, if the batches can follow."""
        method, wanted = Method.of(config), detectors_origin(config)
        if not self._has_maps:
            if method == Method(weights="auto") and self._origin.get("spectrum.weights", "uniform") == "uniform":
                log.warning("%s: holds no maps to weigh again, so the weights are uniform", self.path)
                method = replace(method, weights="uniform")
            wanted |= spectra_origin(config, method)
        if not self._origin and method != Method():
            raise Refusal(f"{self.path}: holds no maps, which spectrum.weights, pure_b and cross need; make it again")
        if self._origin and (key := first_difference(wanted, {key: self._origin.get(key) for key in wanted})):
            raise Refusal(f"{self.path}: was made with another {key!r}; use one config for batches and data")
        if self._origin and (missing := set(config.differences) - set(self._origin["splits"])):
            raise Refusal(f"{self.path}: 'splits' lacks {min(missing)}; make it again with this config")
        return method

    def band_powers(self, analysis: Analysis, rank: int, ranks: int) -> dict[int, dict[str, Array]]:
        """Of this rank's share of the realisations, by their number."""
        found = {}
        mine = set(self.numbers[rank::ranks])
        for batch in self._batches:
            with open_hdf5(batch.path, "batch") as file:
                if "weights" in file and not _alike(file["weights"][:], analysis.estimator.weighting.weights):
                    raise Refusal(f"{batch.path}: its 'weights' are not those of these data; make it again from them")
                for row in (row for row in batch.rows if batch.numbers[row] in mine):
                    if self._has_maps:
                        spectra = analysis.measure(read_realisation(file, row, self.blanks))
                    else:
                        group = file["spectra" if analysis.method == Method() else "weighted_spectra"]
                        spectra = {name: bands[row] for name, bands in group.items()}
                    found[int(batch.numbers[row])] = spectra
        return found

    def expected(self, analysis: Analysis) -> Array | None:
        """The band powers of the simulated sky's model, if there is a sky."""
        if "signal" not in self.kinds:
            return None
        with open_hdf5(self.path, "batch") as file:
            return analysis.expected(file["theory"][:], self.blanks) if self._has_maps else file["expected"][:]

    def moments(self) -> dict[str, Moments]:
        total: dict[str, Moments] = {}
        for batch in self._batches:
            with open_hdf5(batch.path, "batch") as file:
                if len(batch.rows) == len(batch.numbers):
                    for kind, mean in file["mean"].items():
                        total[kind] = Moments(len(batch.rows), mean[:], file["squares"][kind][()]) + total.get(kind)
                    continue
                for row in batch.rows:
                    for kind, sky in read_realisation(file, row, {"all": self.blanks["all"]})["all"].items():
                        total[kind] = Moments(1, sky.columns["values"], 0.0) + total.get(kind)
        return total


def options_of(map_path: Path) -> dict[str, Any]:
    """Those that a map was made with, if its record is at hand."""
    record = read_record(record_path(map_path)) if has_record(map_path) else None
    return dict((record or {}).get("settings", {}))


def _alike(one: Array, other: Array) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-6, atol=1e-9)


def _opened(path: Path, sky: SkyMap, last: int | None) -> _Batch:
    with open_hdf5(path, "batch") as file:
        check_like(sky, path, {name: attribute(file, name, None) for name in HEADER}, file["pixels"][:])
        if file["mean"][next(iter(file["mean"]))].shape[0] != len(sky.columns["values"]):
            raise Refusal(f"{path}: differs from {sky.source} in 'stokes'; use one config for both")
        numbers, has_maps = file["realisations"][:], "parts/all/maps" in file
        origin = dict(json.loads(file["made_from"][()])) if "made_from" in file else {}
    rows = np.arange(len(numbers)) if last is None else np.flatnonzero(numbers <= last)
    if 0 < len(rows) < len(numbers) and not has_maps:
        raise Refusal(f"{path}: holds no maps, so 'last' cannot part it; give {numbers[-1]}, or leave the batch out")
    return _Batch(path, numbers, rows, origin, has_maps)


def check_part(sky: SkyMap, blank: SkyMap, has_noise: bool) -> None:
    """Compare a map of the data with what the realisations of the same part have in common."""
    check_like(sky, Path(blank.source), {name: getattr(blank, name) for name in HEADER}, blank.pixels)
    if sky.beam_window is not None and blank.beam_window is not None and not _alike(sky.beam_window, blank.beam_window):
        raise Refusal(
            f"{sky.source}: its beam window differs from that in {blank.source}, which would pass for a transfer "
            "function; use the same beams, and map a split with --common-beam"
        )
    if has_noise and "covariance" in sky.columns:
        variance = sky.columns["covariance"][0, sky.solved][np.argsort(sky.pixels[sky.solved])]
        if not 1 / _UNLIKE_NOISE < (ratio := np.median(variance / blank.columns["covariance"][0])) < _UNLIKE_NOISE:
            log.warning(
                "%s: its white-noise variance is %.3g times that in %s, so the noise bias and the errors do not fit "
                "it; map the same detectors and split with the same --noise",
                *(sky.source, ratio, blank.source),
            )


def check_like(sky: SkyMap, batch: Path, header: dict[str, Any], pixels: Array) -> None:
    """Refuse a map of the data that the batch's maps do not stand for."""
    if sky.pointing and (pointing := header["pointing"] or "nearest") != sky.pointing:
        raise Refusal(
            f"{batch}: was mapped with 'pointing' {pointing}, and {sky.source} with {sky.pointing}, which keeps "
            "another share of the sky; give both the same --noise, or set map.pointing"
        )
    same = {name: header[name] == getattr(sky, name) for name in ("nside", "frame", "unit")}
    same["pixels"] = np.array_equal(pixels, np.sort(sky.pixels[sky.solved]))
    for name in (name for name in same if not same[name]):
        raise Refusal(f"{batch}: differs from {sky.source} in {name!r}; use one config for both")
