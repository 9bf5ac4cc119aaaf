"""Tell a glitch from a source that the map cannot quite describe.

A source troubles every crossing of its place, and a glitch only one. A glitch does leave echoes in the other crossings,
through the map, but they are weaker than it is.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from skyloom.cleaning.events import Event
from skyloom.core.arrays import Array
from skyloom.mapmaking.equations import NormalEquations
from skyloom.maps.pixels import with_neighbours

_COMPARABLE = 0.4  # of an event's size
# How unlikely its witnesses must be by chance: where the map is steep enough to have caused it, and elsewhere.
_CHANCE_ON_SLOPE, _CHANCE_ELSEWHERE = 0.1, 1e-5
_ROUNDS = 4


class Sighting(NamedTuple):
    """An event whose peak lies in the NESTED ``pixel``, one of its ``pixels``. ``size`` is its largest jump.

    ``clock`` is a clock's number, and its time in samples. ``shown`` is the residual from sample ``shown_from`` on.
    Near an event ``on_slope`` the map changes unusually, and by more than its size; if ``below_sky``, by far more.
    """

    event: Event
    size: float
    pixel: int
    pixels: Array
    clock: tuple[int, float]
    on_slope: bool
    below_sky: bool
    shown_from: int
    shown: Array


def unless_the_sky_did_it(
    sightings: Sequence[Sighting], equations: NormalEquations, pass_samples: float
) -> list[Sighting]:
    """Drop events whose place has comparable ones at other times. Those within ``pass_samples`` count as one."""
    if not sightings:
        return []
    unknowns, nside = equations.unknowns, equations.pointing.nside
    hits = np.append(equations.hits * unknowns.owned_pixels, 0)
    sizes, in_pixel = np.array([seen.size for seen in sightings]), defaultdict(list)
    for number, seen in enumerate(sightings):
        for pixel in seen.pixels.tolist():
            in_pixel[pixel].append(number)
    near = {pixel: with_neighbours(nside, np.array([pixel])) for pixel in {seen.pixel for seen in sightings}}
    samples = unknowns.team.sum([hits.sum(), *(hits[unknowns.places_of(near[seen.pixel])].sum() for seen in sightings)])
    witnesses, outdone = np.zeros(len(sightings)), np.zeros(len(sightings), bool)
    clocks = np.array([seen.clock for seen in sightings])
    for number, seen in enumerate(sightings):
        others = np.unique([other for pixel in near[seen.pixel].tolist() for other in in_pixel.get(pixel, ())])
        others = others[sizes[others] > _COMPARABLE * seen.size]
        clock, time = clocks[others[np.lexsort(clocks[others].T[::-1])]].T
        witnesses[number] = np.count_nonzero((np.diff(clock) != 0) | (np.diff(time) > pass_samples))
        outdone[number] = seen.on_slope and sizes[others].max(initial=0) > seen.size / _COMPARABLE
    limits = np.array([_CHANCE_ON_SLOPE if seen.on_slope else _CHANCE_ELSEWHERE for seen in sightings])
    fewest = np.array([2 if seen.on_slope else 3 for seen in sightings])
    # A long event passes more places than a point does: a pixel's neighbourhood is three pixels across.
    order, reach = np.argsort(sizes), np.array([(len(seen.pixels) + 2) / 3 for seen in sightings])
    first_comparable, glitch = np.searchsorted(sizes[order], _COMPARABLE * sizes), ~outdone
    for _ in range(_ROUNDS):  # the sources' own events must not count towards what chance brings
        from_size_up = np.cumsum((reach * glitch)[order][::-1])[::-1]
        expected = from_size_up[first_comparable] * samples[1:] / samples[0]
        glitch &= (witnesses < fewest) | (gammainc(np.maximum(witnesses, 1), expected) > limits)
    return [seen for seen, real in zip(sightings, glitch, strict=True) if real]
