"""A HEALPix map that stores only its observed pixels."""

from dataclasses import dataclass, replace

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.units import unit_factor
from skyloom.maps.pixels import nside_of

UNSEEN = -1.6375e30


@dataclass(frozen=True, kw_only=True)
class SkyMap:
    """The properties are full-sky RING arrays, built on each access, with UNSEEN where nothing is solved."""

    nside: int
    frame: str | None
    unit: str | None
    pixels: Array
    solved: Array
    columns: dict[str, Array]
    beam_fwhm_arcmin: float | None = None
    source: str = "map"

    @classmethod
    def from_array(cls, values: Array, *, frame: str | None = None, unit: str | None = None) -> "SkyMap":
        """From RING maps I, or I, Q and U, in which UNSEEN or NaN marks missing pixels."""
        values = np.atleast_2d(np.asarray(np.ma.filled(values, UNSEEN), float))
        if len(values) not in (1, 3):
            raise Refusal(f"a map has {len(values)} components; give I, or I, Q and U")
        pixels = np.flatnonzero(np.all(np.abs(values) < 1e29, axis=0))
        columns = {"values": values[:, pixels]}
        return cls(
            nside=nside_of(values),
            frame=frame,
            unit=unit,
            pixels=pixels,
            solved=np.ones(len(pixels), bool),
            columns=columns,
        )

    @property
    def values(self) -> Array:
        """I, or I, Q and U, of shape (1 or 3, pixels)."""
        return self._full("values", UNSEEN, self.solved)

    @property
    def covariance(self) -> Array:
        """The white-noise covariance: II, or II, IQ, IU, QQ, QU and UU."""
        return self._full("covariance", UNSEEN, self.solved)

    @property
    def hits(self) -> Array:
        return self._full("hits", 0, slice(None))

    @property
    def rcond(self) -> Array:
        """The reciprocal condition number of each pixel's block."""
        return self._full("rcond", 0, slice(None))

    def _full(self, name: str, blank: float, which: Array | slice) -> Array:
        if name not in self.columns:
            raise Refusal(f"{self.source}: holds no {name}; use a map that skyloom made")
        column = self.columns[name]
        full = np.full((*column.shape[:-1], 12 * self.nside**2), blank, column.dtype)
        full[..., self.pixels[which]] = column[..., which]
        return full


def comparable(first: SkyMap, second: SkyMap) -> float:
    """The factor that puts the second map in the unit of the first. Refuses maps whose pixels differ."""
    if second.nside != first.nside or (second.frame or first.frame) != (first.frame or second.frame):
        raise Refusal(
            f"{second.source}: 'NSIDE' or 'COORDSYS' differs from that of {first.source}; make both maps alike"
        )
    if (second.unit is None) != (first.unit is None):
        raise Refusal(f"{(second if first.unit else first).source}: header key 'TUNIT1' is missing; add the map's unit")
    return unit_factor(second.unit, first.unit, second.source) if first.unit and second.unit else 1.0


def half_difference(first: SkyMap, second: SkyMap) -> SkyMap:
    """On the pixels that both solve, with zero mean intensity."""
    factor = comparable(first, second)
    pixels, *places = np.intersect1d(first.pixels[first.solved], second.pixels[second.solved], return_indices=True)
    if not pixels.size:
        raise Refusal(
            f"{first.source}, {second.source}: no pixel is solved in both; choose splits that overlap on the sky"
        )
    a, b = (sky.columns["values"][:, sky.solved][:, place] for sky, place in zip((first, second), places, strict=True))
    values = (a[: len(b)] - factor * b[: len(a)]) / 2
    values[0] -= values[0].mean()
    return replace(first, pixels=pixels, solved=np.ones(len(pixels), bool), columns={"values": values})
