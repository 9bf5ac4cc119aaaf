"""Bins of azimuth, for signal that is fixed to the ground."""

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.parallel import Team, log
from skyloom.streams.model import Stream

_CELLS = 3600  # around the horizon
_NARROWEST_GAP = 10  # in cells; a fast scan steps over narrower ones


class AzimuthBins:
    """They divide the whole ``horizon``, or only what the ``scan`` covers."""

    def __init__(self, stream: Stream, bins: int, span: str, team: Team) -> None:
        covered = _covered_cells(stream, team)
        if span == "scan":
            self._of_cell = _bins_of_cells(covered, bins)
            phasors = np.exp(2j * np.pi * (covered + 0.5) / _CELLS)
            sines, cosines = (np.bincount(self._of_cell[covered], part, bins) for part in (phasors.imag, phasors.real))
            self._centres_rad = np.arctan2(sines, cosines)
            return
        self._of_cell, self._centres_rad = np.arange(bins), (np.arange(bins) + 0.5) * (2 * np.pi / bins)
        if 2 * (filled := len(np.unique(covered * bins // _CELLS))) < bins:
            log.warning(
                "%s: 'azimuth_bins' divide the whole horizon, and this scan fills only %d of the %d; "
                "--azimuth-span scan (map.azimuth_span) spreads them over the scan",
                *(stream, filled, bins),
            )

    def numbers(self, azimuth_rad: Array) -> Array:
        return self._of_cell[_around_horizon(azimuth_rad, len(self._of_cell))]

    def offsets_rad(self, azimuth_rad: Array, numbers: Array) -> Array:
        """From the middles of the bins with these ``numbers``."""
        return (azimuth_rad - self._centres_rad[numbers] + np.pi) % (2 * np.pi) - np.pi


def _around_horizon(azimuth_rad: Array, count: int) -> Array:
    return np.floor(azimuth_rad / (2 * np.pi) * count).astype(np.int32) % count


def _covered_cells(stream: Stream, team: Team) -> Array:
    jobs, hits = [(chunk, *part) for chunk in stream.chunks for part in chunk.slabs()], np.zeros(_CELLS)
    with team.together():
        for chunk, start, stop in team.share(jobs, [stop - start for _, start, stop in jobs]):
            bad = chunk.bad(start, stop)
            cells = _around_horizon(chunk.values("azimuth", start, stop, bad), _CELLS)
            hits[cells if bad is None else cells[~bad]] = 1
    return np.flatnonzero(team.sum(hits))


def _bins_of_cells(covered: Array, bins: int) -> Array:
    """Equal shares of the covered cells, counted from the widest gap. No bin spans a gap as wide as itself."""
    of_cell = np.zeros(_CELLS, int)
    if covered.size:
        gaps = np.diff(covered, prepend=covered[-1] - _CELLS)  # before each cell
        first = np.argmax(gaps) if gaps.max() > _NARROWEST_GAP else 0
        covered, gaps = np.roll(covered, -first), np.roll(gaps, -first)
        arcs = np.unique([0, *np.flatnonzero(gaps > max(len(covered) / bins, _NARROWEST_GAP)), len(covered)])
        edges = np.round(arcs * bins / len(covered))
        if np.any(np.diff(edges) == 0) and (spare := bins + 1 - len(arcs)) >= 0:  # then each arc first gets one bin
            edges = np.arange(len(arcs)) + np.round(arcs * spare / len(covered))
        of_cell[covered] = np.interp(np.arange(len(covered)) + 0.5, arcs, edges)
    return of_cell.clip(0, bins - 1)
