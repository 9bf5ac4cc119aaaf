"""The outcome of a calibration: for the caller, the log and the record."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skyloom.calibration.errors import fractional_errors
from skyloom.calibration.fit import GainFit
from skyloom.core.arrays import Array
from skyloom.core.parallel import log
from skyloom.streams.model import Stream

_POOR_FIT, _NOISY_GAIN = 1.5, 0.02


@dataclass(frozen=True, kw_only=True)
class CalibrationResult:
    """``gains``, their ``errors`` and the numbers of their ``periods`` are keyed by detector. NaN marks no fit.

    ``report`` is what the record holds.
    """

    stream: Stream
    gains: dict[str, Array]
    errors: dict[str, Array]
    periods: dict[str, Array]
    report: dict[str, Any] = field(repr=False)


def summarise(fit: GainFit, recorded: Stream, calibrated: Stream, chi_square: float) -> CalibrationResult:
    periods, passes, fitted = fit.response.periods, fit.passes, fit.equations.gain_weights > 0
    fractions, scale_error = fractional_errors(fit.equations)
    # The fit's noise was the recorded one over ``weighed_gains``, so its errors are fractions of those.
    widths = np.sqrt(max(chi_square, 1)) * np.abs(fit.weighed_gains)
    scale_error *= float(np.mean(widths / np.abs(fit.response.mean_gains)))
    gains = np.where(fitted, fit.response.gains, np.nan)
    errors = np.where(fitted, fractions * widths[periods.detector_of_gain], np.nan)
    log.info("fitted %d gains in %d passes; their common scale is known to %.2g", fitted.sum(), passes, scale_error)
    if not fitted.all():
        log.warning("%s: %d periods have no gain, and are flagged: they show too little dipole", recorded, sum(~fitted))
    if (typical := np.nanmedian(np.abs(errors / gains))) > _NOISY_GAIN:
        log.warning("%s: a gain's error is about %.0f%%; fit fewer with --period-s", recorded, 100 * typical)
    if chi_square > _POOR_FIT:
        log.warning(
            "%s: chi-square is %.3g a sample, and the gains' errors are widened by its root; "
            "raise nside, run `skyloom clean`, or pass --mask or --measure-noise",
            *(recorded, chi_square),
        )
    tables = {
        "gains": periods.by_detector(gains),
        "gain_errors": periods.by_detector(errors),
        "periods": periods.numbers,
    }
    pointing = fit.equations.maker.pointing
    report = {
        "gain_unit": "" if calibrated.unit == recorded.unit else f"{recorded.unit}/{calibrated.unit}",
        "scale_error": scale_error,
        "chi_square": chi_square,
        "pointing": pointing.form.name,
        "source_pixels": len(pointing.sources),
        "converged": fit.converged,
        "steps": fit.steps,
        "passes": passes,
        "error_passes": fit.passes - passes,
    }
    for name, table in tables.items():  # JSON has no NaN
        report[name] = {key: [v if np.isfinite(v) else None for v in own.tolist()] for key, own in table.items()}
    return CalibrationResult(
        stream=calibrated, gains=tables["gains"], errors=tables["gain_errors"], periods=periods.numbers, report=report
    )
