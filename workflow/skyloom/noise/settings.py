"""What a user can choose about a noise estimate."""

from dataclasses import dataclass
from typing import Literal

from skyloom.core.errors import Refusal
from skyloom.core.options import Options, option, within

NoiseChoice = Literal["auto", "fit", "table"]


@dataclass(frozen=True, kw_only=True)
class NoiseSettings(Options):
    iterations: int = option(
        3,
        "Most rounds with the GLS map; they end once the noise settles. 0: the binned map, as in the paper.",
        within(0, 1000),
    )
    per_chunk: bool = option(False, "Fit a law to each chunk. Chunks that differ get their own levels anyway.")
    shared_modes: int | Literal["auto"] = option(
        "auto", "Modes of noise that simultaneous detectors share: a number, or auto to find it.", within(0, 200)
    )
    mode_gains: bool = option(False, "Take the detectors' couplings to their common mode as their relative gains.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.iterations and (self.mode_gains or self.shared_modes not in ("auto", 0)):
            raise Refusal("'shared_modes' and 'mode_gains' need a GLS map; give 'iterations' of at least 1")
