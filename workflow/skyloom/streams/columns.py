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


def angle_column(length: int, pointing: Pointing, name: str) -> Computed:
    """One of theta, phi and psi."""
    return Computed(length, lambda start, stop: np.asarray(getattr(pointing(start, stop, name == "psi"), name)))
