"""The commented config.yaml, written from the schema."""

import ast
import inspect
import json
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Any, get_args

import yaml
from pydantic.fields import FieldInfo

from skyloom.config.schema import Config
from skyloom.core.sections import Section


def commented_yaml(config: Config) -> str:
    heading = "# skyloom's settings. Any key may be left out; paths count from the working directory."
    return "\n".join([heading, *_lines(config, "")]) + "\n"


@cache
def descriptions(section: type[Section]) -> dict[str, str]:
    """Each key's comment: the docstring under it, or its option's help.

    pydantic can collect the docstrings too, but would do so at the start of every job.
    """
    found = {name: field.description for name, field in section.model_fields.items() if field.description}
    for owner in reversed(section.__mro__):
        if issubclass(owner, Section) and owner.__module__ != Section.__module__:  # `section_of` leaves no source
            (definition,) = ast.parse(inspect.getsource(owner)).body
            for neighbours in pairwise(ast.iter_child_nodes(definition)):
                match neighbours:
                    case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                        found[name] = text
    return found


def entry_section(field: FieldInfo) -> type[Section] | None:
    """That of each entry, if the key holds a list of sections."""
    return next((kind for kind in get_args(field.annotation) if hasattr(kind, "model_fields")), None)


def _lines(section: Section, indent: str) -> Iterator[str]:
    comments = descriptions(type(section))
    for name, field in type(section).model_fields.items():
        value, entry = getattr(section, name), entry_section(field)
        if isinstance(value, Section):
            yield from [""] * (not indent)
            yield f"{indent}{name}:  # {comments[name]}"
            yield from _lines(value, indent + "  ")
        elif entry and value:
            yield f"{indent}{name}:  # {comments[name]}"
            for item in value:
                first, *rest = _lines(item, indent + "    ")
                yield from [f"{indent}  - {first.lstrip()}", *rest]
        else:
            yield f"{indent}{name}: {_scalar(value)}  # {comments[name]}"
            if entry:
                inner = descriptions(entry)
                yield from (f"{indent}#   {key}: {inner[key]}" for key in entry.model_fields)


def _scalar(value: Any) -> str:
    return yaml.safe_dump([json.loads(json.dumps(value))], default_flow_style=True, width=10_000).strip()[1:-1]
