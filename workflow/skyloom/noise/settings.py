"""What a user can choose about a noise estimate."""

from dataclasses import dataclass
from typing import Literal

from skyloom.core.options import Options, option, within

NoiseChoice = Literal["auto", "fit", "table"]


@dataclass(frozen=True, kw_only=True)
class NoiseSettings(Options):
    iterations: int = option(
        3, "Rounds with the GLS map. 0 is the paper's estimate from the binned map.", within(0, 1000)
    )
    per_chunk: bool = option(False, "Fit a law to each chunk. Chunks that differ get their own levels anyway.")
