"""The commented config.yaml, written from the schema."""

import json
from collections.abc import Iterator
from typing import Any, get_args

import yaml

from skyloom.config.schema import Config
from skyloom.core.sections import Section


def commented_yaml(config: Config) -> str:
    heading = "# skyloom's settings. Any key may be left out; paths count from the working directory."
    return "\n".join([heading, *_lines(config, "")]) + "\n"


def _lines(section: Section, indent: str) -> Iterator[str]:
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        entry = next((kind for kind in get_args(field.annotation) if hasattr(kind, "model_fields")), None)
        if isinstance(value, Section):
            yield from [""] * (not indent)
            yield f"{indent}{name}:  # {field.description}"
            yield from _lines(value, indent + "  ")
        elif entry and value:
            yield f"{indent}{name}:  # {field.description}"
            for item in value:
                first, *rest = _lines(item, indent + "    ")
                yield from [f"{indent}  - {first.lstrip()}", *rest]
        else:
            yield f"{indent}{name}: {_scalar(value)}  # {field.description}"
            for key, inner in entry.model_fields.items() if entry else ():
                yield f"{indent}#   {key}: {inner.description}"


def _scalar(value: Any) -> str:
    return yaml.safe_dump([json.loads(json.dumps(value))], default_flow_style=True, width=10_000).strip()[1:-1]
