"""What a user can choose about a calibration."""

from dataclasses import dataclass

from skyloom.core.options import Options, above_zero, option
from skyloom.streams.motion import Observer


@dataclass(frozen=True, kw_only=True)
class CalibrationSettings(Options):
    period_s: float | None = option(
        None, "Fit a gain about this often. null: one for each of the stream's periods, or else chunks.", above_zero
    )
    observer: Observer = option("earth", "earth or l2: whose velocity the ephemeris gives, if the stream has none.")
    measure_noise: bool = option(False, "Weigh by the noise as measured, even if the stream has a model.")
