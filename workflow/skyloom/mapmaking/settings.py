"""What a user can choose about a map."""

from collections.abc import Sequence
from dataclasses import MISSING, dataclass
from typing import Literal

from skyloom.core.errors import Refusal
from skyloom.core.options import Options, above_zero, fraction, option, within
from skyloom.maps.pixels import check_nside

Stokes = Literal["I", "IQU"]

# Those that say what the signal is and how far the filter reaches, and so shape a noise estimate too.
MODEL_KEYS = (
    "nside",
    "stokes",
    "pointing",
    "sources",
    "filter_length",
    "templates",
    "spin_harmonics",
    "azimuth_bins",
    "azimuth_span",
    "azimuth_slopes",
    "airmass",
)
# Those that only allow more time or memory.
LIMIT_KEYS = ("max_iterations", "allow_unconverged", "memory_gb")


@dataclass(frozen=True, kw_only=True)
class MapSettings(Options):
    """The options of ``skyloom map`` and the keys of the config's ``map`` section, under the same names."""

    nside: int = option(MISSING, "HEALPix resolution.", check_nside)
    stokes: Stokes = option("I", "I or IQU.")
    method: Literal["gls", "binned", "destripe"] = option(
        "gls", "gls, binned, or destripe (one offset an averaged circle)."
    )
    pointing: Literal["auto", "nearest", "bilinear"] = option(
        "auto", "nearest takes the sky as constant in each pixel, bilinear as smooth. auto lets the data choose."
    )
    sources: Literal["auto", "none"] = option(
        "auto", "auto finds bright sources that the pointing cannot describe, and keeps them from spreading stripes."
    )
    deconvolve_beams: bool = option(
        False, "Undo each detector's own beam, and map the sky under their mean round beam."
    )
    tolerance: float = option(1e-6, "Stop when the residual is this fraction of the right-hand side.", fraction)
    norm: Literal["l2", "linf"] = option("l2", "The norm of that rule: l2 or linf.")
    max_iterations: int = option(1000, "Give up after this many iterations.", within(1, 10**12))
    allow_unconverged: bool = option(False, "Go on even then.")
    filter_length: int | None = option(
        None, "Samples that the noise filter spans. null: chosen from the scan and the knee.", within(2, 2**40)
    )
    preconditioner: Literal["auto", "diagonal", "two-level", "folded"] = option(
        "auto", "auto, diagonal (the paper's), two-level or folded."
    )
    min_rcond: float = option(1e-3, "IQU pixels with a lower reciprocal condition number stay unsolved.", fraction)
    templates: Sequence[str] = option((), "Names of the stream's templates to fit with the map.", flag="--template")
    spin_harmonics: int = option(0, "Fit this many harmonics of the spin phase.", within(0, 1000))
    azimuth_bins: int = option(0, "Fit a signal in this many bins of azimuth.", within(0, 5000))
    azimuth_span: Literal["horizon", "scan"] = option(
        "horizon", "Whether those bins divide the whole horizon, or only what the scan covers."
    )
    azimuth_slopes: bool = option(False, "Fit a slope in each of those bins too, which smooth pickup needs.")
    airmass: bool = option(True, "Fit the airmass, where the stream holds an elevation that changes.")
    memory_gb: float | None = option(
        None, "Memory to use on each node; pointing that does not fit is streamed. null: what is free.", above_zero
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.azimuth_slopes and not self.azimuth_bins:
            raise Refusal("'azimuth_slopes' are fitted within bins, and there are none; set 'azimuth_bins' too")
        if self.pointing == "bilinear" and self.preconditioner == "folded":
            raise Refusal("'preconditioner' folded is not built for 'pointing' bilinear; use auto or two-level")
        for name, only in {"method": "gls", "pointing": "auto", "preconditioner": "auto"}.items():
            if self.deconvolve_beams and getattr(self, name) != only:
                raise Refusal(f"'deconvolve_beams' is not built for {name!r} {getattr(self, name)}; use {only}")


def refuse_sources_under_beams(settings: MapSettings, source_mask: object) -> None:
    if settings.deconvolve_beams and source_mask is not None:
        raise Refusal(
            "'deconvolve_beams' is not built for a 'source_mask'; leave it out, as the beams describe sources"
        )
