"""Focal planes of many detectors, and the noise that they share. Temperatures are in uK."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from skyloom.core.arrays import Array
from skyloom.core.sections import Section, not_negative, positive
from skyloom.instrument.detector import Detector
from skyloom.instrument.noise import Mode, Share, as_table
from skyloom.simulation.seeds import generator

_GOLDEN_ANGLE_RAD = np.pi * (3 - np.sqrt(5))
_HIGHEST_HZ = 1e9


class FocalPlane(Section):
    horns: int = positive(1, 10**5)
    """Copies of `detectors`, spread evenly over a disc. Their names end in _0, _1 and so on."""
    diameter_deg: float = not_negative(2.0, 90)
    """Of that disc."""
    turn_deg: float = 45.0
    """Each horn's polarisers are turned by this from the last one's."""
    net_scatter: float = not_negative(0.0, 3)
    """Fractional scatter of the detectors' net."""

    def filled(self, horn: Sequence[Detector], seed: int) -> list[Detector]:
        """The horns lie like a sunflower's seeds."""
        numbers, digits = np.arange(self.horns), len(str(self.horns - 1))
        centres = (
            self.diameter_deg / 2 * np.sqrt((numbers + 0.5) / self.horns) * np.exp(1j * _GOLDEN_ANGLE_RAD * numbers)
        )
        factors = np.exp(self.net_scatter * generator(seed, "nets").standard_normal((self.horns, len(horn))))
        return [
            detector.model_copy(
                update={
                    "name": f"{detector.name}_{number:0{digits}}",
                    "net": float(detector.net * factor),
                    "offset_deg": float(np.abs(place)),
                    "offset_direction_deg": float(np.angle(place, deg=True)),
                    "pol_angle_deg": (detector.pol_angle_deg + self.turn_deg * number) % 180,
                }
            )
            for number, centre in enumerate(centres)
            for detector, place, factor in zip(horn, centre + _places_deg(horn), factors[number], strict=True)
        ]


class SharedMode(Section):
    """P(f) = net^2 (f / knee_hz)^alpha, times the square of each detector's coupling."""

    net: float = positive(100.0, 1e15)
    """Its level at the knee, in uK sqrt(s)."""
    knee_hz: float = positive(1.0, 10**8)
    """Where it has that level."""
    alpha: float = Field(default=-2.7, ge=-6, le=0)
    """Its slope; 0 is white."""
    f_min_hz: float = Field(default=1e-3, ge=1e-12, le=10**8)
    """It is flat below this."""
    pattern: Literal["uniform", "along", "across", "random"] = "uniform"
    """The couplings, of rms 1: all alike, a gradient along or across the scan, or random."""
    scatter: float = not_negative(0.0, 10)
    """Rms of a random part added to each coupling."""


def shares_of(detectors: Sequence[Detector], modes: Sequence[SharedMode], seed: int) -> list[tuple[Share, ...]]:
    """For each detector."""
    places, columns = _places_deg(detectors), []
    for number, given in enumerate(modes):
        frequency_hz = np.array([given.f_min_hz, _HIGHEST_HZ])
        mode = Mode(number, as_table(frequency_hz, given.net**2 * (frequency_hz / given.knee_hz) ** given.alpha))
        random, scatter = generator(seed, "couplings", number).standard_normal((2, len(detectors)))
        gradients = {"along": places.imag - places.imag.mean(), "across": places.real - places.real.mean()}
        pattern = (gradients | {"uniform": np.ones(len(places)), "random": random})[given.pattern]
        couplings = pattern / max(np.sqrt(np.mean(pattern**2)), 1e-9) + given.scatter * scatter
        columns.append([Share(mode, coupling) for coupling in couplings.tolist()])
    return list(zip(*columns, strict=True)) or [()] * len(detectors)


def _places_deg(detectors: Sequence[Detector]) -> Array:
    """In the focal plane: the real part is across the scan, and the imaginary part along it."""
    return np.array([d.offset_deg * np.exp(1j * np.radians(d.offset_direction_deg)) for d in detectors])
