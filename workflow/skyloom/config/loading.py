"""Read, layer and validate configurations."""

import glob
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from skyloom.config.schema import Config
from skyloom.core.custody import protect
from skyloom.core.errors import Refusal, nearest
from skyloom.core.files import read_text
from skyloom.core.sections import checked

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the workflow inside the package; in a checkout it lies around it.
WORKFLOW_ROOT = _PACKAGE / "bundle" if (_PACKAGE / "bundle").is_dir() else _PACKAGE.parents[1]


def snakefile() -> str:
    """The path of the workflow, for the ``module`` directive of another Snakefile."""
    return str(WORKFLOW_ROOT / "Snakefile")


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, and leaves numbers as text: YAML 1.1 reads 010 as eight and 1e-6 as a word."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"key {key.value!r} is given twice", problem_mark=key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


for _tag in ("int", "float", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", lambda _, node: node.value)


def parse_yaml(text: str, source: object) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise Refusal(
            f"{source}: line {mark.line + 1 if mark else 1}: {problem}; "
            "indent with spaces, and put text that holds ':' or '#' in quotes"
        ) from error


def read_yaml(path: Path) -> dict[str, Any]:
    content = parse_yaml(read_text(path, "a YAML configuration"), path)
    if not isinstance(content, dict | None):
        raise Refusal(f"{path}: holds no 'key: value' lines; start from `skyloom init`")
    return content or {}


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
        if str(name) not in presets():
            raise Refusal(f"{source}: 'preset' {name!r} is unknown; {nearest(name, presets())}")
        given = merged(read_yaml(presets()[name]), given)
    return checked(Config, given, source)


def load_config(path: Path | None, preset: str | None, assignments: Sequence[str]) -> Config:
    """For a command: a file, a preset, and ``section.key=value`` overrides."""
    given = merged(read_yaml(path) if path else {}, {"preset": preset} if preset else {})
    for assignment in assignments:
        keys, equals, text = assignment.partition("=")
        if not equals:
            raise Refusal(f"--set {assignment!r} has no '='; write it like simulation.periods=100")
        value = parse_yaml(text, f"--set {keys}")
        for key in reversed(keys.split(".")):
            value = {key: value}
        given = merged(given, value)
    config = validated(given, path or "--set")
    protect([*config.files_read, *(name for pattern in config.input.files for name in matching(pattern))])
    return config


def matching(pattern: str) -> list[str]:
    """The paths that an entry of ``input.files`` stands for."""
    expanded = os.path.expanduser(pattern)  # noqa: PTH111
    literal = [name for name in (pattern, expanded) if os.path.isfile(name)]  # noqa: PTH113
    return literal[:1] or glob.glob(expanded, recursive=True)  # noqa: PTH207
