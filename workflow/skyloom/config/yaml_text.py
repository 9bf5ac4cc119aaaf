"""Read YAML as people mean it, and refuse what would exhaust the reader."""

from pathlib import Path
from typing import Any

import yaml

from skyloom.core.errors import Refusal
from skyloom.core.files import read_text
from skyloom.core.sections import quotable

MOST_BYTES, MOST_VALUES, MOST_DEPTH = 10_000_000, 500_000, 20
_MEND = "indent with spaces, and put text that holds ':', '#' or braces in quotes"
_SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # the compiled one is ten times as fast


class _Loader(_SafeLoader):
    """Refuses a repeated key, and leaves numbers as text: YAML 1.1 reads 010 as eight and 1e-6 as a word."""

    def construct_mapping(self, node: yaml.Node, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if not isinstance(key, yaml.ScalarNode):
                problem = "a key is not a name; fill in any {{ placeholder }}"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            if key.value in seen:
                problem = f"key {key.value!r:.60} is given twice; keep one"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


for _tag in ("int", "float", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _Loader.construct_scalar)


def parse_yaml(text: str, source: object) -> Any:
    try:
        _check_size(text)
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, KeyError, UnicodeError) as error:  # KeyError: `!!bool` before another word
        mark = getattr(error, "problem_mark", None)
        line = mark.line if mark else text.count("\n", 0, getattr(error, "position", 0))
        problem = quotable(getattr(error, "problem", None) or str(error).splitlines()[0])
        mend = "" if type(error) is yaml.MarkedYAMLError else f"; {_MEND}"
        raise Refusal(f"{quotable(source)}: line {line + 1}: {problem}{mend}") from error


def _check_size(text: str) -> None:
    """Count as if aliases were written out, since nine short lines of them can stand for a billion values."""
    count, sizes = 0, dict[str | None, int]()
    opened: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _SafeLoader):
        if isinstance(event, yaml.AliasEvent):
            count += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.ScalarEvent):
            sizes[event.anchor] = 1 + len(event.value) // 100
            count += sizes[event.anchor]
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            sizes[event.anchor] = MOST_VALUES  # an alias inside itself has no end
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = count - before
        if count > MOST_VALUES or len(opened) > MOST_DEPTH:
            problem = f"holds over {MOST_VALUES} values, or is nested over {MOST_DEPTH} deep; simplify it"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)  # type: ignore[arg-type]


def read_yaml(path: Path) -> dict[str, Any]:
    if path.is_file() and path.stat().st_size > MOST_BYTES:
        raise Refusal(f"{path}: is over {MOST_BYTES // 10**6} MB, too large for a config; give a config.yaml")
    content = parse_yaml(read_text(path, "a YAML configuration"), path)
    if not isinstance(content, dict | None):
        raise Refusal(f"{path}: holds no 'key: value' lines; start from `skyloom init`")
    return content or {}
