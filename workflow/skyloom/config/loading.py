"""Read, layer and validate configurations."""

import glob
import os
import reprlib
from collections.abc import Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

from skyloom.config.schema import Config
from skyloom.config.yaml_text import MOST_DEPTH, parse_yaml, read_yaml
from skyloom.core.custody import protect
from skyloom.core.errors import Refusal, nearest
from skyloom.core.sections import checked, checked_path, quotable
from skyloom.instrument.detector import Detector

_DETECTORS = "simulation.detectors"
_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the workflow inside the package; in a checkout it lies around it.
WORKFLOW_ROOT = _PACKAGE / "bundle" if (_PACKAGE / "bundle").is_dir() else _PACKAGE.parents[1]


def snakefile() -> str:
    """The path of the workflow, for the ``module`` directive of another Snakefile."""
    return str(WORKFLOW_ROOT / "Snakefile")


def presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted((WORKFLOW_ROOT / "workflow" / "presets").glob("*.yaml"))}


def merged(base: Mapping[str, Any], changes: Mapping[str, Any], place: str = "") -> dict[str, Any]:
    """A mapping changes only the keys that it holds. Over a list, its keys choose entries."""
    result = dict(base)
    for key, value in changes.items():
        old, inner = result.get(key), f"{place}{key}"
        if not isinstance(value, Mapping):
            result[key] = value
        elif isinstance(old, list) or inner == _DETECTORS:
            result[key] = _with_entries_changed(old if isinstance(old, list) else [{}], value, inner)
        else:
            result[key] = merged(old if isinstance(old, Mapping) else {}, value, f"{inner}.")
    return result


def _with_entries_changed(entries: list[Any], changes: Mapping[str, Any], place: str) -> list[Any]:
    """Each key of ``changes`` is an entry's name, or else its number from 0, or * for all."""
    entries, numbers = list(entries), [str(number) for number in range(len(entries))]
    names = numbers
    if place == _DETECTORS:
        names = [str((entry if isinstance(entry, Mapping) else {}).get("name", Detector().name)) for entry in entries]
    for key, value in changes.items():
        among = names if str(key) in names else numbers
        chosen = [number for number, name in enumerate(among) if str(key) in (name, "*")]
        if not chosen:
            mend = nearest(str(key)[:100], names) if names else "give the whole list"
            raise Refusal(quotable(f"{place} has no entry {reprlib.repr(key)}; {mend}"))
        for number in chosen:
            entries[number] = merged({key: entries[number]}, {key: value}, f"{place}.")[key]
    return entries


def layered(layers: Sequence[Mapping[str, Any]], source: object) -> dict[str, Any]:
    """Each layer over those before it, and all over the preset that the last of them names."""
    name = next((layer["preset"] for layer in reversed(layers) if "preset" in layer), None)
    if name not in (None, "null", "None"):
        if not (isinstance(name, str) and name in presets()):
            shown = reprlib.repr(name)
            raise Refusal(f"{source}: 'preset' {shown} is unknown; {nearest(shown, presets())}")
        layers = [read_yaml(presets()[name]), *layers]
    try:
        return reduce(merged, layers, {})
    except Refusal as refusal:
        raise Refusal(f"{source}: {refusal}") from None


def validated(given: Mapping[str, Any], source: object, *changes: Mapping[str, Any]) -> Config:
    """``changes`` over ``given``, over their preset, over the defaults."""
    config = checked(Config, layered([given, *changes], source), source)
    sky = config.simulation.sky
    # A sky with its pixels in another frame than the map's would pass through two pixel windows.
    return config if sky.frame or sky.maps else config.with_sky_frame(config.map.frame)


def nested(dotted_key: str, value: Any) -> dict[str, Any]:
    """``a.b`` and 1 as ``{a: {b: 1}}``. A detector's name may hold dots."""
    keys = dotted_key.split(".")
    match keys:
        case ["simulation", "detectors", *name, field] if name:
            keys = ["simulation", "detectors", ".".join(name), field]
    return reduce(lambda inner, key: {key: inner}, reversed(keys), value)


def load_config(path: Path | None, preset: str | None, assignments: Sequence[str]) -> Config:
    """For a command: a file, a preset, and ``section.key=value`` overrides."""
    source = path or "--set"
    layers = [read_yaml(path) if path else {}, {"preset": preset} if preset else {}]
    for assignment in assignments:
        keys, equals, text = assignment.partition("=")
        if not equals or keys.count(".") > MOST_DEPTH:
            raise Refusal(
                f"--set {quotable(assignment)!r} is not section.key=value; write it like simulation.periods=100"
            )
        value = parse_yaml(text, f"--set {keys}")
        if keys.endswith("+"):
            value = _extended(layered(layers, source), keys[:-1].split("."), value)
        layers.append(nested(keys.removesuffix("+"), value))
    config = validated({}, source, *layers)
    protect([*config.files_read(), *(name for pattern in config.input.files for name in matching(pattern))])
    return config


def _extended(given: Any, keys: Sequence[str], more: Any) -> list[Any]:
    for key in keys:
        given = given.get(key) if isinstance(given, Mapping) else None
    if not (isinstance(given, list) and isinstance(more, list)):
        raise Refusal(f"--set {quotable('.'.join(keys))}+= adds a list to one that was given before; use = instead")
    return given + more


def matching(pattern: str) -> list[str]:
    """The paths that an entry of ``input.files`` stands for."""
    expanded = checked_path(pattern)
    return [expanded] if os.path.isfile(expanded) else glob.glob(expanded, recursive=True)  # noqa: PTH113, PTH207
