"""Columns and numbers as the API's users give them: lists, masked arrays, Quantities, pandas' series."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.units import factor_to, unit_factor
from skyloom.core.values import mask_of, number, unmasked
from skyloom.instrument.noise import NoiseModel
from skyloom.streams.columns import Computed

if TYPE_CHECKING:
    from skyloom.streams.model import Chunk

ANGLES = ("theta", "phi", "psi", "phase", "azimuth", "elevation", "plate_psi")
_CHUNK_UNITS = {"sample_rate_hz": "Hz", "pol_efficiency": "", "start_s": "s", "joined_turns": ""}
_NOISE_UNITS = {"net": "", "knee_hz": "Hz", "alpha": "", "f_min_hz": "Hz"}


def plain_fields(chunk: "Chunk") -> dict[str, Any]:
    """New values for a chunk's fields: masks become flags, angles radians, and NumPy's scalars Python's."""
    if not isinstance(chunk.templates, Mapping):
        raise Refusal(f"{chunk}: 'templates' is {chunk.templates!r:.60}; give a dict of arrays by name")
    plain: dict[str, Any] = {"detector": str(chunk.detector), "name": str(chunk.name), "templates": {}}
    for name, unit in _CHUNK_UNITS.items():
        value = getattr(chunk, name)
        if not (type(value) is float and abs(value) < np.inf) and (value is not None or name != "start_s"):
            plain[name] = number(value, f"{chunk}: {name!r}", unit)
    masks = []
    for name, given in ({"signal": chunk.signal} | chunk.columns()).items():
        column, mask, stated = (given, None, None) if isinstance(given, Computed) else _plain_column(name, given, chunk)
        (plain["templates"] if "/" in name else plain)[name.removeprefix("templates/")] = column
        masks += [] if mask is None else [mask]
        if name == "signal" and stated:
            plain["signal_unit"] = stated
        if len(column) != len(plain["signal"]):
            raise Refusal(
                f"{chunk}: {name!r} has {len(column)} samples but 'signal' has {len(plain['signal'])}; "
                "give all of them the same length"
            )
    if masks:
        plain["flags"] = np.any(masks, axis=0) | (False if chunk.flags is None else plain["flags"][:] != 0)
    return plain


def _plain_column(name: str, column: Any, source: object) -> tuple[Any, Array | None, str | None]:
    """The column, with angles in radians; which samples it masks; and its unit. One that is lazy stays so."""
    if not hasattr(column, "__getitem__") or not hasattr(column, "__len__") or isinstance(column, str | bytes | dict):
        raise Refusal(f"{source}: {name!r} is {column!r:.60}; give an array with one value a sample")
    mask = unit = None
    in_memory = isinstance(column, np.ndarray | list | tuple | range) or hasattr(column, "to_numpy")
    if in_memory and type(column) is not np.ndarray and not isinstance(column, np.memmap):
        mask = mask_of(column)
        try:
            column, unit = unmasked(column)
        except (TypeError, ValueError):
            raise Refusal(f"{source}: {name!r} is not an array of real numbers; give one number a sample") from None
    if getattr(getattr(column, "dtype", None), "kind", "f") not in "fiub":
        raise Refusal(f"{source}: {name!r} holds {column.dtype}; give one real number a sample")
    if name == "velocity_kms":
        return _plain_velocity(column, unit, source), None if mask is None else np.asarray(mask.any(axis=1)), None
    if len(getattr(column, "shape", [0])) != 1:
        raise Refusal(f"{source}: {name!r} is not one-dimensional; store one value a sample")
    if unit and name in ANGLES:
        if (factor := factor_to("rad", unit)) is None:
            raise Refusal(f"{source}: {name!r} is in {unit!r}; give an angle")
        column = column * factor
    return column, mask, unit


def _plain_velocity(column: Any, unit: str | None, source: object) -> Any:
    if (shape := tuple(getattr(column, "shape", (0, 3))))[1:] != (3,):
        raise Refusal(f"{source}: 'velocity_kms' has shape {shape}; give x, y and z for each sample, as (samples, 3)")
    if unit and not (factor := factor_to("km/s", unit)):
        raise Refusal(f"{source}: 'velocity_kms' is in {unit!r}; give a speed")
    return column * factor if unit else column


def plain_noise(noise: Any, unit: str, source: object) -> NoiseModel:
    """With floats for its numbers, and ``net`` in the stream's ``unit``."""
    if not isinstance(noise, NoiseModel):
        raise Refusal(f"{source}: 'noise' is {noise!r:.60}; give a NoiseModel")
    given = {name: value for name in _NOISE_UNITS if not isinstance(value := getattr(noise, name), float | int)}
    if hasattr(given.get("net"), "unit"):
        from astropy import units  # the caller has imported it already

        level = given["net"].unit * units.s**-0.5
        level = level if units.s not in level.bases and units.Hz not in level.bases else level.decompose()
        temperature = level.is_equivalent(units.K)
        factor = (
            level.to(units.K) * unit_factor("K", unit, source)
            if temperature
            else unit_factor(str(level), unit, f"{source}: 'net' over sqrt(s)")
        )
        given["net"] = given["net"].value * factor
    plain: dict[str, Any] = {
        name: number(value, f"{source}: {name!r}", _NOISE_UNITS[name]) for name, value in given.items()
    }
    return replace(noise, **plain) if plain else noise
