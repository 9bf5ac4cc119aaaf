"""Bins of azimuth, for signal that is fixed to the ground."""

from collections.abc import Callable

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.parallel import Team, log
from skyloom.streams.model import Stream

_CELLS = 3600  # around the horizon
_NARROWEST_GAP = 10  # in cells; a fast scan steps over narrower ones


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
        of_cell = _bins_of_cells(covered, bins)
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


def _bins_of_cells(covered: Array, bins: int) -> Array:
    """Equal shares of the covered cells, counted from the widest gap. No bin spans a gap as wide as itself."""
    of_cell = np.zeros(_CELLS, int)
    if covered.size:
        gaps = np.diff(covered, prepend=covered[-1] - _CELLS)  # before each cell
        covered, gaps = (np.roll(values, -np.argmax(gaps)) for values in (covered, gaps))
        arcs = np.unique([0, *np.flatnonzero(gaps > max(len(covered) / bins, _NARROWEST_GAP)), len(covered)])
        of_cell[covered] = np.interp(np.arange(len(covered)) + 0.5, arcs, np.round(arcs * bins / len(covered)))
    return of_cell.clip(0, bins - 1)
