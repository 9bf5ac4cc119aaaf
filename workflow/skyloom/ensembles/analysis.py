"""Measure the data and every realisation in one and the same way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from skyloom.config.schema import PAIRS, Config
from skyloom.core.arrays import Array
from skyloom.ensembles.stored import Maps
from skyloom.maps.reader import read_map
from skyloom.maps.skymap import SkyMap
from skyloom.spectra.estimator import Estimator
from skyloom.spectra.harmonics import up_to
from skyloom.spectra.settings import Weights


@dataclass(frozen=True)
class Method:
    """The keys of ``spectrum`` that choose the estimator. The defaults are the plain one, which version 1.0.0 had."""

    weights: Weights = "uniform"
    pure_b: bool = False
    cross: str | None = None

    @classmethod
    def of(cls, config: Config) -> Self:
        return cls(**config.spectrum.model_dump(include={field.name for field in fields(cls)}))

    @property
    def parts(self) -> Sequence[str]:
        """The maps whose spectrum is taken."""
        return PAIRS[self.cross] if self.cross else ("all",)


class Analysis:
    """``data`` are the maps of ``method.parts``, which fix the weights. ``splits`` are those of each difference."""

    def __init__(
        self,
        config: Config,
        method: Method,
        data: Sequence[SkyMap],
        splits: Mapping[str, Sequence[SkyMap]],
        threads: int | None,
    ) -> None:
        options, self.method, self._differences = config.spectrum, method, config.differences
        mask = read_map(options.mask, frame=options.mask_frame, column=options.mask_column) if options.mask else None
        shared: dict[str, Any] = {
            "mask": mask,
            "beam_fwhm_arcmin": config.beam_fwhm_arcmin,
            "remove_pixel_window": options.pixel_window,
            "pure_b": method.pure_b,
            "threads": threads,
        } | options.model_dump(include={"apodise_deg", "lmax", "bin_width"})
        self.estimator = Estimator.for_maps(data, weights=method.weights, **shared)
        # A difference holds no sky, so the inverse variance is what suits it.
        weights: Weights = "uniform" if method.weights == "uniform" else "inverse-variance"
        self.nulls = {name: Estimator.for_maps(pair, weights=weights, **shared) for name, pair in splits.items()}

    def measure(self, maps: Maps) -> dict[str, Array]:
        """One realisation's band powers, by kind or by ``null_<difference>``."""
        kinds = list(maps["all"])
        spectra = {kind: self.estimator.of_maps([maps[part][kind] for part in self.method.parts]) for kind in kinds}
        for name, estimator in self.nulls.items():
            fullest = "sum" if "sum" in kinds else kinds[0]
            first, second = (estimator.area.take(maps[part][fullest]) for part in self._differences[name])
            spectra[f"null_{name}"] = estimator((first - second) / 2)
        return spectra

    def expected(self, theory: Array, blanks: Mapping[str, SkyMap]) -> Array:
        """The band powers that a perfect map-maker would give on average: of the CMB, and of the rest of the sky."""
        estimator = self.estimator
        rows = min(len(theory), len(estimator.names))
        cmb = np.tensordot(estimator.windows[:, :, :rows], up_to(theory[:rows], estimator.reach), 2)
        return cmb + estimator.of_maps([blanks[part] for part in self.method.parts])


def pairs_of(config: Config, blanks: Mapping[str, SkyMap]) -> dict[str, list[SkyMap]]:
    """The two splits of each difference."""
    return {name: [blanks[part] for part in pair] for name, pair in config.differences.items()}
