"""Find stretches in which a detector sees nothing but its readout's noise.

They look like its best data, and with their great weight they would erase the sky that they cross.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from skyloom.cleaning.blind import blind_among
from skyloom.cleaning.events import Event, without_events
from skyloom.core.arrays import Array, true_runs
from skyloom.core.parallel import Team, log
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.setup import Layout
from skyloom.streams.model import Chunk, Stream
from skyloom.streams.periods import over_slabs
from skyloom.streams.select import piece_of

_WINDOW, _LOOKED_AT = 64, 18  # the noise is measured on the first few samples of each window
_FAR_QUIETER = 2.5
_FEWEST_WINDOWS = 4


def find_dropouts(stream: Stream, settings: MapSettings, team: Team) -> list[Event]:
    """Those that are far quieter than is usual for their detector, and surely do not see the sky that the rest see."""
    if not (quiet := _quiet_stretches(stream, team)):
        return []
    # Each stretch is tried as a detector of its own, beside one that has all the other data.
    rest = [replace(c, detector="") for c in without_events(stream, quiet, ()).chunks if not c.is_dead()]
    apart = [
        replace(piece_of(stream.chunks[event.chunk], "", event.start, event.stop), detector=str(number))
        for number, event in enumerate(quiet)
    ]
    tried = replace(stream, chunks=[replace(chunk, noise=None, time_constant_s=0.0) for chunk in rest + apart])
    plain = MapSettings(nside=settings.nside, airmass=False, memory_gb=settings.memory_gb)
    blind, odd = blind_among(Layout(tried, plain, team, long_tiles=True), tried.detectors, "") if rest else ([], [])
    for names, problem in ((blind, "see no sky, and are flagged"), (odd, "see the sky with another gain; check it")):
        if names:
            first = stream.chunks[quiet[int(names[0])].chunk]
            log.warning("%s: %d quiet stretch(es), the first in this chunk, %s", first, len(names), problem)
    return [
        event._replace(
            start=max(event.start - _WINDOW, 0), stop=min(event.stop + _WINDOW, len(stream.chunks[event.chunk]))
        )
        for event in (quiet[int(name)] for name in blind)
    ]


def _quiet_stretches(stream: Stream, team: Team) -> list[Event]:
    levels = [np.concatenate(parts or [np.zeros(0)]) for parts in over_slabs(stream, team, _levels)]
    by_detector = defaultdict(list)
    for chunk, own in zip(stream.chunks, levels, strict=True):
        by_detector[chunk.detector].append(own[own > 0])
    usual = {name: np.median(own) if (own := np.concatenate(parts)).size else 0 for name, parts in by_detector.items()}
    events = []
    for index, (chunk, own) in enumerate(zip(stream.chunks, levels, strict=True)):
        is_quiet = own < usual[chunk.detector] / _FAR_QUIETER
        for first, last in true_runs(is_quiet | np.isnan(own)).tolist() if is_quiet.any() else ():
            if is_quiet[first:last].sum() >= _FEWEST_WINDOWS:
                stop = len(chunk) if last == len(own) else last * _WINDOW
                events.append(Event(index, first * _WINDOW, stop, "dropout"))
    return events


def _levels(chunk: Chunk, start: int, stop: int) -> Array:
    """Of each whole window, by second differences, which hold little sky. NaN where samples are flagged."""
    if chunk.circles:
        return np.zeros(0)
    stop -= (stop - start) % _WINDOW
    bad = chunk.bad(start, stop)
    values = chunk.values("signal", start, stop, bad)
    values = values if bad is None else np.where(bad, np.nan, values)
    return np.asarray(np.abs(np.diff(values.reshape(-1, _WINDOW)[:, :_LOOKED_AT], 2)).mean(axis=1))
