"""Figures without a display, and HEALPix maps on their axes."""

from collections.abc import Callable, Sequence
from math import ceil
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from ducc0.healpix import Healpix_Base
from matplotlib import colormaps, rcParams
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, ScalarFormatter

from skyloom.core.arrays import Array, positions_in
from skyloom.core.files import atomic
from skyloom.core.values import HUGE
from skyloom.maps.pixels import nside_of
from skyloom.plots.notation import number_text, power_of_ten, unit_text

rcParams["text.parse_math"] = False  # users' names may hold dollar signs
rcParams["axes.formatter.use_mathtext"] = False
rcParams["axes.formatter.limits"] = (-3, 5)
_PATCH_RADIUS_RAD = np.radians(50)
_SYMBOLS = {"equatorial": ("RA", "Dec"), "galactic": ("l", "b")}
Picture = Callable[[Array], Array]  # from directions, of shape (..., 3), to a map's values there
T = TypeVar("T")


def thinned(items: Sequence[T], most: int) -> Sequence[T]:
    """Every so many, from the first, so that no more than ``most`` are drawn."""
    return items[:: ceil(len(items) / most) or 1]


def panels(rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.0, 3.9)) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def save(figure: Figure, path: Path, caption: str = "") -> None:
    """A PNG keeps the caption as its description."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() in ("log", "symlog"):
                _plain_log_ticks(axis)
            elif isinstance(axis.get_major_formatter(), ScalarFormatter):
                axis.set_major_formatter(_PowerOfTen(useOffset=False))
    described: Any = {"metadata": {"Description": caption}} if path.suffix == ".png" else {}
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=150, **described)


class _PowerOfTen(ScalarFormatter):
    """The ticks' common factor as a paper prints it, and not as 1e-6."""

    def get_offset(self) -> str:
        factor = super().get_offset().replace("\N{MINUS SIGN}", "-")
        return factor and f"\N{MULTIPLICATION SIGN}{power_of_ten(round(np.log10(float(factor))))}"


def _plain_log_ticks(axis: Any) -> None:
    """Matplotlib's own need the mathematical text that is switched off above."""
    low, high = sorted(axis.get_view_interval())
    axis.set_major_formatter(lambda value, _: number_text(value))
    axis.set_minor_formatter("")
    if high < 100 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5) if high > 3 * low else range(1, 10)))


class Pixels(NamedTuple):
    """The values of some RING pixels. A small patch at a high nside is drawn without the rest of the sky."""

    nside: int
    numbers: Array
    values: Array
    frame: str | None = None


def show_map(
    axes: Any, sky: Array | Pixels, title: str, unit: str | None, limit: float | None = None, signed: bool = True
) -> None:
    """A RING map in Mollweide's projection, or in a tangent plane if it covers a small patch. East is to the left."""
    nside, numbers, values, frame = sky if isinstance(sky, Pixels) else Pixels(nside_of(sky), np.arange(len(sky)), sky)
    seen = np.flatnonzero(np.abs(values) < HUGE)
    seen = seen[np.argsort(numbers[seen], kind="stable")]
    numbers, values, base = numbers[seen].astype(np.int64), values[seen], Healpix_Base(nside, "RING")

    def picture(directions: Array) -> Array:
        return np.append(values, np.nan)[positions_in(numbers, base.vec2pix(directions))]

    style = _signed_colours(values, limit) if signed else _rising_colours(values)
    sample = base.pix2vec(numbers[:: 1 + len(numbers) // 100_000])
    centre = sample.mean(axis=0) + 1e-9
    centre /= np.linalg.norm(centre)
    if np.arccos(np.clip(sample @ centre, -1, 1).min()) + 2 / nside < _PATCH_RADIUS_RAD:
        shown = _tangent_plane(axes, picture, centre, sample, 2 / nside, frame, style)
        layout: dict[str, Any] = {}
    else:
        shown = _mollweide(axes, picture, style)
        layout = {"orientation": "horizontal", "shrink": 0.6, "aspect": 30, "pad": 0.02}
    # A pointed end says that values go beyond it.
    below, above = values.min() < shown.norm.vmin, values.max() > shown.norm.vmax
    ends = "both" if below and above else "min" if below else "max" if above else "neither"
    axes.figure.colorbar(shown, ax=axes, label=unit_text(unit), extend=ends, **layout)
    axes.set_title(title, fontsize=10)


def _signed_colours(values: Array, limit: float | None) -> dict[str, Any]:
    """About zero, unless a bright source would leave half of those colours unused."""
    lowest, low, middle, high = np.percentile(values, [0.1, 0.5, 50, 99.9])
    # A noisy edge has a long tail on both sides, and a source only on one.
    if not limit and high - middle > max(6 * (middle - low), 4 * (middle - lowest)) and middle > low:
        return {"cmap": colormaps["inferno"].with_extremes(bad="0.67"), "vmin": low, "vmax": high}
    limit = limit or float(np.percentile(np.abs(values), 99.5)) or 1.0
    return {"cmap": colormaps["RdBu_r"].with_extremes(bad="0.67"), "vmin": -limit, "vmax": limit}


def _rising_colours(values: Array) -> dict[str, Any]:
    """Logarithmic where a few deep pixels would leave the rest dark."""
    style: dict[str, Any] = {"cmap": colormaps["viridis"].with_extremes(bad="0.67")}
    if values.min() > 0 and values.max() > 5 * np.median(values):
        return style | {"norm": "log", "vmin": max(values.min(), 1e-4 * values.max())}
    return style | {"vmin": 0, "vmax": values.max() or 1}


def _tangent_plane(
    axes: Any, picture: Picture, centre: Array, sample: Array, margin: float, frame: str | None, style: dict[str, Any]
) -> Any:
    longitude, latitude = np.arctan2(centre[1], centre[0]), np.arcsin(centre[2])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    plane = np.array([east, np.cross(centre, east)])
    reach = np.abs(sample @ plane.T / (sample @ centre)[:, None]).max() + margin
    steps = np.linspace(-reach, reach, 600)
    image = picture(centre + np.stack(np.meshgrid(-steps, steps), axis=-1) @ plane)
    along, up = _SYMBOLS.get(str(frame), ("longitude", "latitude"))
    axes.set_xlabel(f"east of {along} = {np.degrees(longitude) % 360:.2f}° [deg]")
    axes.set_ylabel(f"north of {up} = {np.degrees(latitude):.2f}° [deg]".replace("-", "\N{MINUS SIGN}"))
    return axes.imshow(image, origin="lower", extent=np.degrees([reach, -reach, -reach, reach]), **style)


def _mollweide(axes: Any, picture: Picture, style: dict[str, Any]) -> Any:
    x, y = np.meshgrid(np.linspace(-0.999, 0.999, 1000), np.linspace(-0.998, 0.998, 500))
    angle = np.arcsin(y)
    longitude, z = -np.pi * x / np.cos(angle), (2 * angle + np.sin(2 * angle)) / np.pi
    radius = np.sqrt(1 - z**2)
    image = picture(np.stack([radius * np.cos(longitude), radius * np.sin(longitude), z], axis=-1))
    axes.set_axis_off()
    return axes.imshow(image, origin="lower", alpha=(np.abs(longitude) <= np.pi) * 1.0, **style)
