"""Give a command the options that a dataclass of settings declares."""

import inspect
from collections.abc import Callable, Collection
from typing import Annotated, Any, TypeVar

from typer import Option

from skyloom.core.options import declared

F = TypeVar("F", bound=Callable[..., None])


def with_options(settings: type, only: Collection[str] | None = None) -> Callable[[F], F]:
    """The command takes them as ``**options``."""

    def declare(command: F) -> F:
        parameters = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
        for entry in declared(settings):
            if only is not None and entry.name not in only:
                continue
            flag = entry.flag or "--" + entry.name.replace("_", "-")
            if entry.default is True:
                flag += "/--no-" + flag[2:]
            text = entry.help.replace("null:", "By default:") + " May be repeated." * entry.repeats
            default = inspect.Parameter.empty if entry.required else None if entry.repeats else entry.default
            kind: Any = entry.kind | None if entry.repeats else str if entry.words else entry.kind
            annotation = Annotated[kind, Option(flag, help=text)]
            parameters.append(
                inspect.Parameter(entry.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
            )
            command.__annotations__[entry.name] = annotation
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return command

    return declare
