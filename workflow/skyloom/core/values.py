"""Numbers as users hand them to the API: Python's, NumPy's, or astropy Quantities."""

from math import inf
from numbers import Real
from typing import Any, cast

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.units import in_unit

HUGE = 1e29  # from here on, a value is a marker such as HEALPix's UNSEEN


def number(value: Any, field: str, unit: str = "", *, least: float = -inf, most: float = inf) -> float:
    """A finite float, in ``unit`` if it came as a Quantity. ``field`` starts the refusal."""
    plain = in_unit(value, unit, field)
    if isinstance(plain, np.generic | np.ndarray) and plain.size == 1 and not np.ma.is_masked(plain):
        plain = plain.item()
    if not isinstance(plain, Real) or not -1e308 <= cast(float, plain) < 1e308:  # NaN fails too
        raise Refusal(f"{field} is {plain!r:.60}; give one finite number")
    if not least <= float(plain) <= most:
        raise Refusal(
            f"{field} is {plain}; give " + (f"at most {most:g}" if float(plain) > most else f"at least {least:g}")
        )
    return float(plain)


def whole_number(value: Any, field: str, *, least: float = -inf, most: float = inf) -> int:
    plain = number(value, field, least=least, most=most)
    if not plain.is_integer():
        raise Refusal(f"{field} is {plain}; give a whole number")
    return int(plain)


def unmasked(values: Any) -> tuple[Array, str | None]:
    """Floats with NaN where masked, and the unit if there is one. For NumPy's, astropy's and pandas' arrays."""
    unit = str(getattr(values, "unit", None) or "") or None
    if np.iscomplexobj(values):
        raise TypeError("complex numbers")
    plain = np.asarray(getattr(values, "unmasked", values), float)
    mask = mask_of(values)
    return (plain if mask is None else np.where(mask, np.nan, plain)), unit


def mask_of(values: Any) -> Array | None:
    """Which entries of a masked array are masked, or None if none is."""
    mask = getattr(values, "mask", None)
    return np.asarray(mask) if isinstance(mask, np.ndarray | np.bool_) and mask.any() else None
