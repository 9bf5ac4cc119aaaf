"""Settings that are declared once, as fields of a dataclass, for the Python API, the commands and the config.

``core.sections.section_of`` makes the config's keys from them, and ``commands.options`` a command's options.
Plain dataclasses keep pydantic, which is slow to import, out of a command's start-up.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from math import isfinite
from numbers import Real
from types import NoneType
from typing import Any, Literal, Self, get_args, get_origin

import numpy as np

from skyloom.core.errors import Refusal, nearest

Check = Callable[[Any, str], object]  # takes a value and its name, and raises a Refusal


def option(default: Any, help: str, check: Check | None = None, flag: str | None = None) -> Any:
    """A field of ``Options``. ``flag`` is its spelling in commands, if that does not follow from its name."""
    return field(default=default, metadata={"help": help, "check": check, "flag": flag})


def within(least: float, most: float) -> Check:
    def check(value: float, name: str) -> None:
        if not least <= value <= most:
            raise Refusal(f"{name!r} is {value}; give " + (f"at most {most}" if value > most else f"at least {least}"))

    return check


def fraction(value: float, name: str) -> None:
    if not 0 < value < 1:
        raise Refusal(f"{name!r} is {value}; give a number between 0 and 1")


def above_zero(value: float, name: str) -> None:
    if not value > 0:
        raise Refusal(f"{name!r} is {value}; give a number above 0")


@dataclass(frozen=True)
class Declared:
    """One setting. ``default`` is ``dataclasses.MISSING`` if it must be given."""

    name: str
    annotation: Any
    default: Any
    help: str
    check: Check | None
    flag: str | None

    @property
    def repeats(self) -> bool:
        return get_origin(self.annotation) is Sequence

    @property
    def kind(self) -> Any:
        """Its type in the config and in commands."""
        return list[str] if self.repeats else self.annotation

    @property
    def words(self) -> tuple[str, ...]:
        """Those that may stand in place of a number, as in ``int | Literal["auto"]``."""
        return tuple(
            word for kind in get_args(self.annotation) if get_origin(kind) is Literal for word in get_args(kind)
        )

    @property
    def required(self) -> bool:
        return self.default is MISSING

    def checked(self, value: Any) -> Any:
        """The value as a plain Python one."""
        value = value.item() if isinstance(value, np.generic | np.ndarray) and np.ndim(value) == 0 else value
        kinds = get_args(self.annotation) or (self.annotation,)
        if value is None and NoneType in kinds:
            return None
        if self.repeats:
            names = [value] if isinstance(value, str) else value
            if not (np.iterable(names) and all(isinstance(name, str) for name in names)):
                raise Refusal(f"{self.name!r} is {value!r:.60}; give a list of names")
            return value if isinstance(value, list | tuple) else tuple(map(str, names))
        if get_origin(self.annotation) is Literal:
            if not isinstance(value, str) or value not in kinds:
                raise Refusal(f"{self.name!r} is {value!r:.60}; {nearest(value, kinds)}")
            return value
        if self.words and isinstance(value, str):
            if value in self.words:
                return value
            value = int(value) if value.isdecimal() and len(value) < 20 else value
        plain = kinds[0]  # int, float or bool, which an annotation names before None or its words
        if not (isinstance(value, Real) and isfinite(value) and plain(value) == value):
            wanted = {int: "a whole number", float: "a finite number", bool: "true or false"}[plain]
            raise Refusal(f"{self.name!r} is {value!r:.60}; give {' or '.join([wanted, *self.words])}")
        if self.check:
            self.check(plain(value), self.name)
        return plain(value)


def declared(settings: type) -> list[Declared]:
    return [Declared(entry.name, entry.type, entry.default, **entry.metadata) for entry in fields(settings)]


class Options:
    """The base of a frozen dataclass whose fields come from ``option``."""

    def __post_init__(self) -> None:
        for entry in declared(type(self)):
            object.__setattr__(self, entry.name, entry.checked(getattr(self, entry.name)))

    @classmethod
    def taken_from(cls, given: Mapping[str, Any]) -> Self:
        """From a command's parameters or a config section, which may hold other keys too."""
        return cls(**{entry.name: given[entry.name] for entry in declared(cls) if given.get(entry.name) is not None})
