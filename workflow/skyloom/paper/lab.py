"""What the experiments share: the paper's survey at two scales, and the ordinary stages to run on it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skyloom.config.loading import merged, validated
from skyloom.core.arrays import Array
from skyloom.core.parallel import Team
from skyloom.mapmaking.api import make_map
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.solver import MapResult
from skyloom.maps.skymap import UNSEEN, SkyMap
from skyloom.simulation.api import simulate
from skyloom.simulation.sky import SkyModel, sky_theory
from skyloom.spectra.estimator import power_spectrum
from skyloom.streams.model import Chunk, Stream

TURNS = 60


class Claim(NamedTuple):
    """``agrees`` is yes, no, or n/a where there is nothing to compare with."""

    claim: str
    paper: str
    ours: str
    agrees: str
    note: str


@dataclass
class Lab:
    """The small scale shrinks nside, sampling rate, circles and filter lengths alike, by ``shrink``."""

    shrink: int
    threads: int
    claims: list[Claim] = field(default_factory=list)

    @property
    def nside(self) -> int:
        return 256 // self.shrink

    @property
    def filter_length(self) -> int:
        """The paper's usual 4096, two turns."""
        return 4096 // self.shrink

    def claim(self, claim: str, paper: str, ours: str, agrees: bool | None, why_not: str = "") -> None:
        """``why_not`` is the known cause of a disagreement at full scale."""
        verdict = "n/a" if agrees is None else "yes" if agrees else "no"
        note = "" if agrees else why_not or ("The small scale is not the paper's." if self.shrink > 1 else "")
        self.claims.append(Claim(claim, paper, ours, verdict, note))

    def settings(self, **changes: Any) -> dict[str, Any]:
        """P60 as the paper treats it: one turn a circle, end to end, with the noise of 60 turns averaged."""
        base = {
            "sample_rate_hz": round(1980 / self.shrink) / 60,
            "periods": 10_200 // self.shrink,
            "period_s": 60,
            "spinner": {"step_arcmin": 2.5 * self.shrink, "precession_deg": 0},
            "sky": {"nside": self.nside, "fwhm_arcmin": 33 * self.shrink, "cmb": "scdm"},
            "detectors": [self.detector()],
        }
        return merged(base, changes)

    def detector(self, knee_hz: float = 0.1, turns: int = TURNS) -> dict[str, float]:
        return {"net": 148.1 / turns**0.5, "knee_hz": knee_hz}

    def sky(self, **changes: Any) -> SkyMap:
        settings = validated({"simulation": self.settings(sky=changes)}, "paper").simulation.sky
        return SkyModel(settings, 1, "ecliptic", sky_theory(settings), self.threads).realise(0)

    @cached_property
    def cmb(self) -> SkyMap:
        return self.sky()

    def stream(self, content: str, sky: SkyMap | None = None, *, hold: bool = True, **changes: Any) -> Stream:
        stream = simulate(
            self.settings(content=content, **changes), sky=None if content == "noise" else sky or self.cmb
        )
        return held(stream) if hold else stream

    def map_settings(self, **changes: Any) -> MapSettings:
        """By default with the paper's pointing, filter length and preconditioner."""
        usual = MapSettings(nside=self.nside, pointing="nearest", sources="none", preconditioner="diagonal")
        return replace(usual, **{"filter_length": self.filter_length} | changes)

    def map(self, stream: Stream, **changes: Any) -> MapResult:
        return make_map(stream, self.map_settings(**changes), threads=self.threads)

    def spectrum(self, sky: SkyMap | Array) -> Array:
        """The pseudo-spectrum from l = 2."""
        sky = sky if isinstance(sky, SkyMap) else SkyMap.from_array(sky)
        return power_spectrum(sky, pseudo=True, threads=self.threads).power["TT"][2:]

    @property
    def ell(self) -> Array:
        return np.arange(2, 2 * self.nside + 1)

    @property
    def high(self) -> Array:
        """The paper's l above 100; on the small scale, the top half."""
        return self.ell >= min(100, self.nside)


def held(stream: Stream) -> Stream:
    """With its signal computed once, for a stream that is mapped many times."""

    def hold(chunk: Chunk) -> Chunk:
        spans = list(chunk.slabs())
        return replace(chunk, signal=np.concatenate(Team().map(lambda span: chunk.signal[slice(*span)], spans)))

    return stream.with_chunks(hold)


def intensity(sky: SkyMap) -> Array:
    """With NaN in unsolved pixels, and zero mean."""
    values = np.where(sky.values[0] == UNSEEN, np.nan, sky.values[0])
    return values - np.nanmean(values)


def error(result: MapResult, truth: SkyMap) -> Array:
    difference = intensity(result.sky) - truth.values[0]
    return difference - np.nanmean(difference)


def worst(result: MapResult, truth: SkyMap) -> float:
    """The largest error, over the largest value of the input."""
    return float(np.nanmax(np.abs(error(result, truth))) / np.abs(truth.values[0, result.sky.hits > 0]).max())


def rms(result: MapResult) -> float:
    return float(np.nanstd(intensity(result.sky)))
