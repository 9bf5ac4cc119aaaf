"""The noise that the 1/f law does not describe, in HDF5 files: shared modes, and a chunk's measured spectrum.

The dataset /mode_spectra has rows of (mode, frequency in Hz, P).
A group's attribute 'shared' has rows of (mode, coupling).
"""

from collections.abc import Iterable, Sequence

import h5py
import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.instrument.noise import Mode, NoiseModel, Share, Table, as_table

_SPECTRA = "mode_spectra"
MEASURED = {"noise_table": "table", "noise_roll_off": "roll_off"}  # a chunk's datasets, and the fields of its model


class ModeTable:
    """Numbers the modes of all these shares for one file."""

    def __init__(self, shares: Iterable[Sequence[Share]]) -> None:
        modes = dict.fromkeys(share.mode for own in shares for share in own)
        self._numbers = {mode: number for number, mode in enumerate(modes)}

    def __bool__(self) -> bool:
        return bool(self._numbers)

    def write(self, file: h5py.File) -> None:
        if self:
            file[_SPECTRA] = [(number, *node) for mode, number in self._numbers.items() for node in mode.table]

    def attributes(self, shares: Sequence[Share]) -> dict[str, Array]:
        return {"shared": np.array([(self._numbers[mode], coupling) for mode, coupling in shares])} if shares else {}


def read_modes(file: h5py.File) -> dict[int, Mode]:
    if not isinstance(stored := file.get(_SPECTRA), h5py.Dataset):
        return {}
    rows = _dataset_rows(stored, 3)
    if rows is None or np.any(rows[:, 1:] <= 0):
        raise Refusal(
            f"{file.filename}: {_SPECTRA!r} is not rows of (mode, frequency, power), the last two above zero; mend it"
        )
    numbers, frequencies_hz, _ = rows.T
    rows = rows[np.lexsort((frequencies_hz, numbers))]
    parts = np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1)
    return {int(part[0, 0]): Mode(int(part[0, 0]), as_table(part[:, 1], part[:, 2])) for part in parts}


def read_shares(group: h5py.Group, modes: dict[int, Mode]) -> tuple[Share, ...]:
    rows, place = _rows(group.attrs["shared"], 2), f"{group.file.filename}: {group.name}"
    if rows is None or not set(rows[:, 0].tolist()) <= modes.keys():
        raise Refusal(f"{place}: 'shared' is not rows of (mode, coupling) that fit {_SPECTRA!r}; mend it")
    return tuple(Share(modes[int(number)], coupling) for number, coupling in rows.tolist())


def measured_tables(noise: NoiseModel | None) -> dict[str, Table]:
    return {name: table for name, field in MEASURED.items() if (table := getattr(noise, field, ()))}


def read_table(group: h5py.Group, name: str) -> Table:
    if (rows := _dataset_rows(group.get(name), 2)) is None:
        raise Refusal(f"{group.file.filename}: {group.name}: {name!r} is not rows of (frequency, factor); mend it")
    return as_table(*rows.T)


def _dataset_rows(stored: object, width: int) -> Array | None:
    """None also for what is too large to be read whole."""
    return _rows(stored, width) if isinstance(stored, h5py.Dataset) and stored.size <= 10**7 else None


def _rows(stored: object, width: int) -> Array | None:
    rows = np.asarray(stored)
    usable = rows.dtype.kind in "fiu" and rows.shape[1:] == (width,) and rows.size and np.isfinite(rows).all()
    return rows.astype(float) if usable else None
