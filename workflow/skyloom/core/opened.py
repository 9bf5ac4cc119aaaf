"""A file whose samples are read long after its layout was, and which must not change in between."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from skyloom.core.errors import Refusal


@dataclass(frozen=True)
class OpenedFile:
    path: Path  # as the user gave it, for messages
    absolute: Path  # still right after a change of directory
    version: tuple[int, int, int]

    @classmethod
    def at(cls, path: Path) -> Self:
        return cls(path, path.absolute(), _version(path.stat()))

    def unchanged(self) -> Path:
        """The path to read from."""
        try:
            same = _version(self.absolute.stat()) == self.version
        except FileNotFoundError:
            same = False
        if not same:
            raise Refusal(f"{self.path}: was changed or removed after it was opened; read it again")
        return self.absolute


def _version(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns
