"""Turn rows with times into evenly sampled chunks."""

from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.frames import Angles, to_vectors
from skyloom.streams.columns import Column, Computed
from skyloom.streams.importers.common import Notices
from skyloom.streams.importers.timing import Timing, fit_times
from skyloom.streams.model import SLAB_SAMPLES, Chunk


def timing_of(
    time_s: Array, columns: Mapping[str, Column], path: Path, stated_hz: float | None, notices: Notices
) -> Timing:
    def directions() -> Array:
        return to_vectors(Angles(*(np.asarray(columns[name][:SLAB_SAMPLES], float) for name in ("theta", "phi"))))[0].T

    with np.errstate(invalid="ignore", over="ignore"):
        timing = fit_times(time_s, path, stated_hz, directions)
    for doubt in timing.doubts:
        notices.give(path, doubt)
    return timing


def evenly_sampled(
    columns: Mapping[str, Column], timing: Timing, path: Path, name: str, **described: Any
) -> list[Chunk]:
    """Missing rows become flagged samples. A long gap, or one that breaks the rhythm, starts a new chunk."""
    breaks = np.flatnonzero(timing.strides == 0) + 1
    chunks = []
    for number, (first, last) in enumerate(pairwise([0, *breaks, len(timing.time_s)])):
        places: Any = np.concatenate([[0], np.cumsum(timing.strides[first : last - 1])])
        places = range(len(places)) if places[-1] == len(places) - 1 else places
        fields = {key: _spread(column, first, places, key == "flags") for key, column in columns.items()}
        if "flags" not in fields and not isinstance(places, range):
            fields["flags"] = _spread(np.zeros(len(places), bool), 0, places, True)
        templates = {key.removeprefix("templates/"): fields.pop(key) for key in list(fields) if "/" in key}
        chunks.append(
            Chunk(
                name=f"{name}-{number}" if len(breaks) else name,
                sample_rate_hz=timing.rate_hz,
                start_s=float(timing.time_s[first]),
                file=str(path),
                templates=templates,
                **fields,
                **described,
            )
        )
    return chunks


def _spread(column: Column, first: int, places: Any, blank: bool) -> Any:
    """Rows from ``first`` on, put at ``places`` among samples that otherwise hold ``blank``."""

    def read(start: int, stop: int) -> Array:
        if isinstance(places, range):
            return column[first + start : first + stop]
        lo, hi = np.searchsorted(places, [start, stop])
        rows = column[first + lo : first + hi]
        values = np.full((stop - start, *rows.shape[1:]), float(blank))
        values[places[lo:hi] - start] = rows
        return values

    return Computed(int(places[-1]) + 1, read)
