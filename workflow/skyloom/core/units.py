"""Units of the signal. Temperatures convert into each other; any other unit is only itself."""

from skyloom.core.errors import Refusal

_KELVIN = {"K": 1.0, "mK": 1e-3, "uK": 1e-6, "nK": 1e-9}


def canonical_unit(unit: str) -> str:
    """``K_CMB``, ``Kcmb``, ``µK``, ``muK`` and the like as ``K``, ``mK``, ``uK`` or ``nK``."""
    name = unit.strip().replace("\u00b5", "u").replace("\u03bc", "u").replace("muK", "uK")
    for suffix in ("_CMB", "_cmb", "CMB", "cmb", ",thermodynamic", ", thermodynamic"):
        name = name.removesuffix(suffix).strip()
    return name if name in _KELVIN else unit.strip()


def unit_factor(unit: str, target: str, source: object) -> float:
    """What to multiply values in ``unit`` by to have them in ``target``."""
    unit, target = canonical_unit(unit), canonical_unit(target)
    if unit == target:
        return 1.0
    if unit not in _KELVIN or target not in _KELVIN:
        raise Refusal(
            f"{source}: 'unit' {unit!r} cannot be converted to {target!r}; "
            "calibrate the inputs to one unit, or each to K, mK or uK"
        )
    return _KELVIN[unit] / _KELVIN[target]
