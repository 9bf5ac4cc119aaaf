"""Columns of FITS tables, read a slice at a time with no file left open."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from skyloom.core.arrays import Array
from skyloom.maps.reader import open_fits


@dataclass(frozen=True)
class FitsColumn:
    path: Path
    hdu: int
    name: str
    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, span: slice) -> Array:
        with open_fits(self.path, "a FITS table") as hdus:
            return np.array(hdus[self.hdu].data[span][self.name]).ravel()


def is_fits(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(9)
    return start == b"SIMPLE  =" or (start[:2] == b"\x1f\x8b" and ".fit" in path.name.lower())
