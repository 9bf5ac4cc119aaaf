"""The base of every group of settings."""

import os
import reprlib
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, TypeVar, get_args

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, create_model, model_validator

from skyloom.core.errors import Refusal, nearest, one_line
from skyloom.core.options import declared

_MOST_QUOTED, _MOST_DIGITS, _MOST_PATH_BYTES = 400, 300, 4096


class Section(BaseModel):
    """Refuses unknown keys. The docstring under a field is its comment in config.yaml."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {} if given is None else given
        for key in given:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {reprlib.repr(key)}; {nearest(str(key)[:100], cls.model_fields)}")
        plain = {key: _plain(value) for key, value in given.items()}
        for key, value in plain.items():
            kind = cls.model_fields[key].annotation
            endless = isinstance(value, str | int) and len(str(value)) > _MOST_DIGITS
            if (isinstance(value, bool) or endless) and {int, float} & {kind, *get_args(kind)}:
                raise ValueError(f"{key!r} is {reprlib.repr(value)}; give a number of ordinary size")
        return plain

    def input_files(self, prefix: str = "") -> Iterator[tuple[str, str]]:
        """The dotted key and the value of each ``InputFile`` that is set, at any depth."""
        for name, field in type(self).model_fields.items():
            value, key = getattr(self, name), prefix + name
            if isinstance(value, Section):
                yield from value.input_files(f"{key}.")
            elif isinstance(value, list):
                for number, entry in enumerate(value):
                    yield from entry.input_files(f"{key}.{number}.") if isinstance(entry, Section) else ()
            elif value is not None and (_READ in field.metadata or InputFile in get_args(field.annotation)):
                yield key, value


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray) and not hasattr(value, "unit"):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    # Snakemake's --config hands nested values over as text.
    return None if isinstance(value, str) and value in ("null", "None", "~") else value


def checked_path(name: str) -> str:
    if not name.strip() or "\0" in name or len(name) > _MOST_PATH_BYTES:
        raise ValueError(f"{reprlib.repr(name)} is not a path; give one")
    return name if os.path.lexists(name) else os.path.expanduser(name)  # noqa: PTH111


_READ = object()
# A key of this type names a file that is read: no stage overwrites it, and a change to it reruns what depends on it.
InputFile = Annotated[str, AfterValidator(checked_path), _READ]


def positive(default: Any, most: float | None = None) -> Any:
    return Field(default, gt=0, le=most)


def not_negative(default: Any, most: float | None = None) -> Any:
    return Field(default, ge=0, le=most)


def quotable(text: object) -> str:
    """The user's text for a refusal: short, and with escapes for the characters that cannot be seen."""
    letters = (letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(text))
    return one_line("".join(letters), _MOST_QUOTED)


def section_of(settings: type, **defaults: Any) -> Any:
    """The config section for a dataclass of options, with ``defaults`` for those that have none."""
    fields: dict[str, Any] = {}
    for option in declared(settings):
        default = defaults.get(option.name, option.default)
        fields[option.name] = (
            Annotated[option.kind, AfterValidator(option.checked)],
            Field(list(default) if option.repeats else default, description=option.help),
        )
    return create_model(settings.__name__, __base__=Section, **fields)


S = TypeVar("S", bound=Section)


def checked(section: type[S], given: Mapping[str, Any], source: object) -> S:
    """The section with these keys, or a refusal that names the first wrong one."""
    try:
        return section.model_validate(given)
    except ValidationError as error:
        first = error.errors(include_url=False)[0]
        place = ".".join(map(str, first["loc"]))
        if first["type"] == "value_error":
            problem = str(first["ctx"]["error"])
        else:
            problem = f"{first['msg']}" + (
                "" if first["type"] == "missing" else f", not {reprlib.repr(first['input'])}"
            )
        raise Refusal(f"{source}: " + quotable(f"{place}: {problem}" if place else problem)) from None
