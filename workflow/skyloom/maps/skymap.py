"""A HEALPix map that stores only its observed pixels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.frames import frame_name
from skyloom.core.parallel import log
from skyloom.core.units import canonical_unit, unit_factor
from skyloom.core.values import HUGE, number, unmasked, whole_number
from skyloom.maps.pixels import nside_of

UNSEEN = -1.6375e30
BEAM_TABLE, BEAM_COLUMNS = "BEAM", ("TEMPERATURE", "POLARISATION")  # of a map's file
_WIDEST_BEAM_ARCMIN = 180 * 60


def checked_beam(fwhm_arcmin: Any, field: str = "'beam_fwhm_arcmin'") -> float:
    return number(fwhm_arcmin, field, "arcmin", least=0, most=_WIDEST_BEAM_ARCMIN)


@dataclass(frozen=True, kw_only=True)
class SkyMap:
    """The properties are full-sky RING arrays, built on each access, with UNSEEN where nothing is solved.

    ``pointing`` is the model that the map was solved with, nearest, bilinear or beams. ``partial`` says that its file
    lists only the observed pixels. A map with a ``beam_window`` holds the sky under that round beam at the pixels'
    centres, with no pixel window; its rows are temperature and polarisation, from l = 0.
    """

    nside: int
    frame: str | None
    unit: str | None
    pixels: Array
    solved: Array
    columns: dict[str, Array]
    beam_fwhm_arcmin: float | None = None
    beam_window: Array | None = None
    pointing: str | None = None
    partial: bool = False
    source: str = "map"

    def __post_init__(self) -> None:
        plain: dict[str, Any] = {
            "nside": whole_number(self.nside, f"{self.source}: 'nside'", least=1),
            "frame": None,
            "unit": None,
        }
        if self.frame:
            plain["frame"] = frame_name(self.frame, self.source)
        if self.unit is not None:
            plain["unit"] = canonical_unit(self.unit, self.source) or None
        if self.beam_fwhm_arcmin is not None:
            plain["beam_fwhm_arcmin"] = checked_beam(self.beam_fwhm_arcmin, f"{self.source}: 'beam_fwhm_arcmin'")
        if self.beam_window is not None:
            plain["beam_window"] = window = np.asarray(self.beam_window, float)
            if window.ndim != 2 or len(window) != 2 or window.shape[1] < 3 or not np.isfinite(window).all():
                raise Refusal(
                    f"{self.source}: 'beam_window' is not two rows of finite numbers; give l = 0 to 2 or more"
                )
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_array(cls, values: Array, *, frame: str | None = None, unit: str | None = None) -> "SkyMap":
        """From RING maps I, or I, Q and U, in which UNSEEN, NaN or a mask marks missing pixels.

        A Quantity is converted to ``unit``, or gives it.
        """
        several = isinstance(values, list | tuple) and len(values) > 0 and np.ndim(values[0]) > 0
        try:
            parts = [unmasked(part) for part in (values if several else [values])]
            unit = next((stated for _, stated in parts if stated), None) if unit is None else unit
            factors = [unit_factor(stated, unit, "map") if stated and unit else 1 for _, stated in parts]
            scaled = [
                part if factor == 1 else np.where(np.abs(part) < HUGE, part * factor, np.nan)
                for (part, _), factor in zip(parts, factors, strict=True)
            ]
            stokes = np.atleast_2d(np.asarray(scaled if several else scaled[0], float))
        except Refusal:
            raise
        except (TypeError, ValueError):
            raise Refusal("a map is not an array of real numbers; give I, or I, Q and U of one length") from None
        if stokes.ndim != 2 or len(stokes) not in (1, 3):
            raise Refusal(f"a map has {len(stokes)} components, in shape {stokes.shape}; give I, or I, Q and U")
        pixels = np.flatnonzero(np.all(np.abs(stokes) < HUGE, axis=0))
        return cls(
            nside=nside_of(stokes),
            frame=frame,
            unit=unit,
            pixels=pixels,
            solved=np.ones(len(pixels), bool),
            columns={"values": stokes[:, pixels]},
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


def as_map(given: Any, field: str) -> SkyMap:
    if not isinstance(given, SkyMap):
        raise Refusal(f"{field!r} is a {type(given).__name__}; give a SkyMap, from read_map or SkyMap.from_array")
    return given


def comparable(first: SkyMap, second: SkyMap) -> float:
    """The factor that puts the second map in the unit of the first. Refuses maps whose pixels differ."""
    if second.nside != first.nside or (second.frame or first.frame) != (first.frame or second.frame):
        raise Refusal(
            f"{second.source}: 'NSIDE' or 'COORDSYS' differs from that of {first.source}; make both maps alike"
        )
    if (second.unit is None) != (first.unit is None):
        raise Refusal(f"{(second if first.unit else first).source}: header key 'TUNIT1' is missing; add the map's unit")
    return unit_factor(second.unit, first.unit, second.source) if first.unit and second.unit else 1.0


def _have_one_beam(first: SkyMap, second: SkyMap) -> bool:
    """As far as both record one."""
    if first.beam_window is None or second.beam_window is None:
        return True
    shared = min(first.beam_window.shape[1], second.beam_window.shape[1])
    return np.allclose(first.beam_window[0, :shared], second.beam_window[0, :shared], rtol=0, atol=1e-6)


def half_difference(first: SkyMap, second: SkyMap) -> SkyMap:
    """On the pixels that both solve, with zero mean intensity."""
    factor = comparable(first, second)
    if not _have_one_beam(first, second):
        raise Refusal(
            f"{second.source}: its beam window differs from that of {first.source}, so their difference would hold "
            "sky; make both with --deconvolve-beams and --common-beam"
        )
    if len({sky.beam_fwhm_arcmin for sky in (first, second)} - {None}) > 1:
        log.warning("%s: 'BEAMFWHM' differs from that of %s, so the difference holds sky", second.source, first.source)
    pixels, *places = np.intersect1d(first.pixels[first.solved], second.pixels[second.solved], return_indices=True)
    if not pixels.size:
        raise Refusal(
            f"{first.source}, {second.source}: no pixel is solved in both; choose splits that overlap on the sky"
        )
    a, b = (sky.columns["values"][:, sky.solved][:, place] for sky, place in zip((first, second), places, strict=True))
    values = (a[: len(b)] - factor * b[: len(a)]) / 2
    values[0] -= values[0].mean()
    solved, partial = np.ones(len(pixels), bool), first.partial or second.partial
    return replace(first, pixels=pixels, solved=solved, columns={"values": values}, partial=partial)
