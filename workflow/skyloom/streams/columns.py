"""Columns: one value a sample, read or computed a slice at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.frames import Angles

Pointing = Callable[[int, int, bool], Angles]  # from start, stop, and whether psi is wanted


class Column(Protocol):
    """A NumPy array, an h5py dataset, or anything else with a length that can be sliced."""

    def __len__(self) -> int: ...
    def __getitem__(self, span: slice, /) -> Any: ...


@dataclass(frozen=True)
class Computed:
    """A column made on demand by ``read(start, stop)``."""

    length: int
    read: Callable[[int, int], Array]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, span: slice) -> Array:
        return self.read(*span.indices(self.length)[:2])


@dataclass(frozen=True)
class Derived(Computed):
    """A column that follows from a ``pointing``, and so need be neither kept nor stored."""

    pointing: Pointing
    name: str


def follows_from(column: Column | None, name: str, pointing: Pointing | None) -> bool:
    """Whether the column, if there is one, holds nothing but what this pointing gives."""
    return column is None or (isinstance(column, Derived) and column.pointing is pointing and column.name == name)


def angle_column(length: int, pointing: Pointing, name: str) -> Derived:
    """One of theta, phi and psi."""
    return Derived(length, lambda lo, hi: np.asarray(getattr(pointing(lo, hi, name == "psi"), name)), pointing, name)
