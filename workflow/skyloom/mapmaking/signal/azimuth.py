"""Bins of azimuth, for signal that is fixed to the ground."""

from collections.abc import Callable

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.parallel import Team, log
from skyloom.streams.model import Stream

_CELLS = 3600  # around the horizon


def azimuth_binner(stream: Stream, bins: int, span: str, team: Team) -> Callable[[Array], Array]:
    """From azimuths in radians to their bins, which divide the whole ``horizon``, or only what the ``scan`` covers."""

    def around_horizon(azimuth_rad: Array, count: int = bins) -> Array:
        return np.floor(azimuth_rad / (2 * np.pi) * count).astype(np.int32) % count

    if not bins:
        return around_horizon
    jobs, hits = [(chunk, *part) for chunk in stream.chunks for part in chunk.slabs()], np.zeros(_CELLS)
    with team.together():
        for chunk, start, stop in team.share(jobs, [stop - start for _, start, stop in jobs]):
            bad = chunk.bad(start, stop)
            hits[
                around_horizon(chunk.values("azimuth", start, stop, bad), _CELLS)[slice(None) if bad is None else ~bad]
            ] = 1
    covered = np.flatnonzero(team.sum(hits))
    if span == "scan":
        of_cell = (np.searchsorted(covered, np.arange(_CELLS)) * bins // max(len(covered), 1)).clip(0, bins - 1)
        return lambda azimuth_rad: of_cell[around_horizon(azimuth_rad, _CELLS)].astype(np.int32)
    if 2 * (filled := len(np.unique(covered * bins // _CELLS))) < bins:
        log.warning(
            "%s: 'azimuth_bins' divide the whole horizon, and this scan fills only %d of the %d; "
            "--azimuth-span scan (map.azimuth_span) spreads them over the scan",
            stream,
            filled,
            bins,
        )
    return around_horizon
