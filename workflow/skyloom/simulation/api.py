"""The simulation stage of the Python API."""

from collections.abc import Mapping
from typing import Any

from skyloom.core.sections import checked
from skyloom.maps.skymap import SkyMap
from skyloom.simulation.settings import Simulation
from skyloom.simulation.survey import simulated_stream
from skyloom.streams.model import Stream


def simulate(
    settings: Mapping[str, Any] | None = None, *, sky: SkyMap | None = None, like: Stream | None = None
) -> Stream:
    """A stream from the keys of the config's ``simulation`` section. Samples are made when they are read.

    ``sky`` replaces the simulated sky. ``like`` lends its pointing, flags and noise models in place of the scan.
    """
    return simulated_stream(checked(Simulation, dict(settings or {}), "settings"), sky, like)
