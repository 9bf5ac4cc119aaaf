"""What a user can choose about a map."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from skyloom.errors import Refusal, nearest
from skyloom.maps.pixels import check_nside

Stokes = Literal["I", "IQU"]
Method = Literal["gls", "binned", "destripe"]
Norm = Literal["l2", "linf"]
PreconditionerName = Literal["auto", "diagonal", "two-level", "folded"]


@dataclass(frozen=True, kw_only=True)
class MapSettings:
    """The options of ``skyloom map``, under the same names."""

    nside: int
    stokes: Stokes = "I"
    method: Method = "gls"
    tolerance: float = 1e-6
    norm: Norm = "l2"
    max_iterations: int = 1000
    allow_unconverged: bool = False
    filter_length: int | None = None
    preconditioner: PreconditionerName = "auto"
    min_rcond: float = 1e-3
    templates: Sequence[str] = ()
    spin_harmonics: int = 0
    azimuth_bins: int = 0
    memory_gb: float | None = None

    def __post_init__(self) -> None:
        check_nside(self.nside)
        for name, kind in {
            "stokes": Stokes,
            "method": Method,
            "norm": Norm,
            "preconditioner": PreconditionerName,
        }.items():
            if (value := getattr(self, name)) not in get_args(kind):
                raise Refusal(f"{name!r} is {value!r}; {nearest(value, get_args(kind))}")
        for name in ("tolerance", "min_rcond"):
            if not 0 < getattr(self, name) < 1:
                raise Refusal(f"{name!r} is {getattr(self, name)}; give a number between 0 and 1")
        for name, least in {
            "max_iterations": 1,
            "filter_length": 2,
            "spin_harmonics": 0,
            "azimuth_bins": 0,
        }.items():
            if (value := getattr(self, name)) is not None and value < least:
                raise Refusal(f"{name!r} is {value}; give at least {least}")
