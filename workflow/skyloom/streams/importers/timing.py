"""Turn rows with times into evenly sampled chunks."""

from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.streams.model import Chunk, Column, Computed

_LONGEST_FILLED_GAP = 2048
_JITTER = 0.3  # of a step


def evenly_sampled(
    columns: Mapping[str, Column], time_s: Array, path: Path, detector: str, name: str, rate_hz: float | None
) -> list[Chunk]:
    """Missing rows become flagged samples. A long gap, or one that breaks the rhythm, starts a new chunk."""
    steps_s = np.diff(time_s)
    if not steps_s.size or not np.all(steps_s > 0):
        row = int(np.argmin(steps_s > 0)) + 2 if steps_s.size else 1
        raise Refusal(
            f"{path}: 'time' is missing or falls at data row {row}; sort the rows, and remove repeats and blanks"
        )
    typical_s = np.median(steps_s)
    if rate_hz is None:
        rate_hz = float(1 / steps_s[np.abs(steps_s - typical_s) < 0.5 * typical_s].mean())
    steps = steps_s * rate_hz
    whole = np.rint(steps).astype(np.int64)
    breaks = np.flatnonzero((np.abs(steps - whole) > _JITTER) | (whole < 1) | (whole > _LONGEST_FILLED_GAP)) + 1
    if len(breaks) > 0.05 * len(steps) + 1:
        raise Refusal(
            f"{path}: 'time' does not advance evenly at {rate_hz:.6g} Hz; resample, or store times more precisely"
        )
    chunks = []
    for number, (first, last) in enumerate(pairwise([0, *breaks, len(time_s)])):
        places: Any = np.concatenate([[0], np.cumsum(whole[first : last - 1])])
        places = range(len(places)) if places[-1] == len(places) - 1 else places
        fields = {key: _spread(column, first, places, key == "flags") for key, column in columns.items()}
        if "flags" not in fields and not isinstance(places, range):
            fields["flags"] = _spread(np.zeros(len(places), bool), 0, places, True)
        templates = {key.removeprefix("templates/"): fields.pop(key) for key in list(fields) if "/" in key}
        label = f"{name}-{number}" if len(breaks) else name
        chunks.append(
            Chunk(
                detector=detector,
                name=label,
                sample_rate_hz=rate_hz,
                start_s=float(time_s[first]),
                file=str(path),
                templates=templates,
                **fields,
            )
        )
    return chunks


def _spread(column: Column, first: int, places: Any, blank: bool) -> Any:
    """Rows from ``first`` on, put at ``places`` among samples that otherwise hold ``blank``."""

    def read(start: int, stop: int) -> Array:
        if isinstance(places, range):
            return column[first + start : first + stop]
        lo, hi = np.searchsorted(places, [start, stop])
        values = np.full(stop - start, float(blank))
        values[places[lo:hi] - start] = column[first + lo : first + hi]
        return values

    return Computed(int(places[-1]) + 1, read)
