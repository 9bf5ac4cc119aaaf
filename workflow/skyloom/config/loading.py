"""Read, layer and validate configurations."""

import glob
import os
import reprlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from skyloom.config.schema import Config
from skyloom.config.yaml_text import MOST_DEPTH, parse_yaml, read_yaml
from skyloom.core.custody import protect
from skyloom.core.errors import Refusal, nearest
from skyloom.core.sections import checked, checked_path, one_line

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the workflow inside the package; in a checkout it lies around it.
WORKFLOW_ROOT = _PACKAGE / "bundle" if (_PACKAGE / "bundle").is_dir() else _PACKAGE.parents[1]


def snakefile() -> str:
    """The path of the workflow, for the ``module`` directive of another Snakefile."""
    return str(WORKFLOW_ROOT / "Snakefile")


def presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted((WORKFLOW_ROOT / "workflow" / "presets").glob("*.yaml"))}


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(base)
    for key, value in changes.items():
        both = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if both else value
    return result


def validated(given: Mapping[str, Any], source: object) -> Config:
    """``given`` over its preset, over the defaults."""
    name = given.get("preset")
    if name not in (None, "null", "None"):
        if not (isinstance(name, str) and name in presets()):
            shown = reprlib.repr(name)
            raise Refusal(f"{source}: 'preset' {shown} is unknown; {nearest(shown, presets())}")
        given = merged(read_yaml(presets()[name]), given)
    config = checked(Config, given, source)
    sky = config.simulation.sky
    # A sky with its pixels in another frame than the map's would pass through two pixel windows.
    return config if sky.frame or sky.maps else config.with_sky_frame(config.map.frame)


def load_config(path: Path | None, preset: str | None, assignments: Sequence[str]) -> Config:
    """For a command: a file, a preset, and ``section.key=value`` overrides."""
    given = merged(read_yaml(path) if path else {}, {"preset": preset} if preset else {})
    for assignment in assignments:
        keys, equals, text = assignment.partition("=")
        if not equals or keys.count(".") > MOST_DEPTH:
            raise Refusal(
                f"--set {one_line(assignment)!r} is not section.key=value; write it like simulation.periods=100"
            )
        value = parse_yaml(text, f"--set {keys}")
        path_of_keys = keys.removesuffix("+").split(".")
        if keys.endswith("+"):
            value = _extended(given, path_of_keys, value)
        for key in reversed(path_of_keys):
            value = {key: value}
        given = merged(given, value)
    config = validated(given, path or "--set")
    protect([*config.files_read(), *(name for pattern in config.input.files for name in matching(pattern))])
    return config


def _extended(given: Any, keys: Sequence[str], more: Any) -> list[Any]:
    for key in keys:
        given = given.get(key) if isinstance(given, Mapping) else None
    if not (isinstance(given, list) and isinstance(more, list)):
        raise Refusal(f"--set {one_line('.'.join(keys))}+= adds a list to one that was given before; use = instead")
    return given + more


def matching(pattern: str) -> list[str]:
    """The paths that an entry of ``input.files`` stands for."""
    expanded = checked_path(pattern)
    return [expanded] if os.path.isfile(expanded) else glob.glob(expanded, recursive=True)  # noqa: PTH113, PTH207
