"""Checks on samples as they are read. ``bad`` marks the flagged ones, and ``start`` numbers the first."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.values import HUGE, unmasked
from skyloom.streams.angles import is_continuous

# A half-wave plate folded into psi makes it grow without limit, so psi has no range.
_RANGES_RAD = {"theta": (0.0, np.pi), "phi": (-4 * np.pi, 4 * np.pi), "psi": (-np.inf, np.inf)}
_SINGLE_PRECISION_SLACK = 1e-6


def flagged(flags: Any) -> Array | None:
    """None where no sample is."""
    bad = np.asarray(_masks_as_nan(flags)) != 0
    return bad if bad.any() else None


def finite_samples(raw: Any, bad: Array | None, name: str, start: int, source: object) -> Array:
    """In double precision, and zero where flagged."""
    return _finite_with_extremes(raw, bad, name, start, source)[0]


def checked_angles(
    raw: Any, bad: Array | None, name: str, start: int, source: object, phi_is_unwrapped: Callable[[], bool]
) -> Array:
    """As ``finite_samples``, and within the range of theta, phi or psi."""
    values, low, high = _finite_with_extremes(raw, bad, name, start, source)
    least, most = _RANGES_RAD[name]
    if least <= low and high <= most:
        return values
    if least - _SINGLE_PRECISION_SLACK <= low and high <= most + _SINGLE_PRECISION_SLACK:
        return np.clip(values, least, most)
    if name == "phi" and is_continuous(values if bad is None else np.where(bad, np.nan, values)) and phi_is_unwrapped():
        return values % (2 * np.pi)
    meaning = "colatitude, 0 to pi" if name == "theta" else "longitude, within two turns"
    mistake = "latitude" if name == "theta" and max(high, -low) < np.pi else "degrees"
    raise Refusal(
        f"{source}: {name!r} reaches {high if high > most else low:.6g}; give radians ({meaning}), not {mistake}"
    )


def _finite_with_extremes(
    raw: Any, bad: Array | None, name: str, start: int, source: object
) -> tuple[Array, float, float]:
    raw = _masks_as_nan(raw)
    # Transposed, so that a flag covers all three components of a velocity.
    values = np.asarray(raw if bad is None else np.where(bad, 0, np.transpose(raw)).T, dtype=float)
    low, high = values.min(initial=0), values.max(initial=0)
    if not (low > -HUGE and high < HUGE):
        index = np.unravel_index(np.argmin(np.abs(values) < HUGE), values.shape)
        raise Refusal(
            f"{source}: {name!r} is {values[index]} at sample {start + index[0]}, which is not flagged; "
            "set 'flags' to non-zero there"
        )
    return values, low, high


def _masks_as_nan(values: Any) -> Any:
    """A lazy column, such as netCDF's, may give masked slices. NaN there is a bad flag, or else gets refused."""
    return values if type(values) is np.ndarray or not hasattr(values, "mask") else unmasked(values)[0]
