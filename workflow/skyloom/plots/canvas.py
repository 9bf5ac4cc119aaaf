"""Figures without a display, and HEALPix maps on their axes."""

from pathlib import Path
from typing import Any, NamedTuple

import healpy as hp
import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from skyloom.core.arrays import Array, positions_in
from skyloom.core.files import atomic
from skyloom.maps.skymap import UNSEEN

rcParams["text.parse_math"] = False  # users' names may hold dollar signs
rcParams["axes.formatter.use_mathtext"] = False
ELL = "\N{SCRIPT SMALL L}"
_PATCH_RADIUS_RAD = np.radians(50)


def panels(rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.0, 3.9)) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":
                _plain_log_ticks(axis)
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=110)


def _plain_log_ticks(axis: Any) -> None:
    """Matplotlib's own need the mathematical text that is switched off above."""
    low, high = sorted(axis.get_view_interval())
    axis.set_major_formatter("{x:g}")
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
    nside, numbers, values, frame = (
        sky if isinstance(sky, Pixels) else Pixels(hp.get_nside(sky), np.arange(len(sky)), sky)
    )
    seen = np.flatnonzero(np.abs(values) < -UNSEEN / 10)
    seen = seen[np.argsort(numbers[seen])]
    numbers, values = numbers[seen], values[seen]

    def picture(directions: Any) -> Array:
        return np.append(values, np.nan)[positions_in(numbers, hp.vec2pix(nside, *directions))]

    if signed:
        limit = limit or float(np.percentile(np.abs(values), 99.5)) or 1.0
        style = {"cmap": colormaps["RdBu_r"].with_extremes(bad="0.67"), "vmin": -limit, "vmax": limit}
    else:
        style = {"cmap": colormaps["viridis"].with_extremes(bad="0.67"), "vmin": 0, "vmax": np.percentile(values, 99)}
    sample = np.array(hp.pix2vec(nside, numbers[:: 1 + len(numbers) // 5000]))
    centre = sample.mean(axis=1) + 1e-9
    if np.arccos(np.clip(centre @ sample / np.linalg.norm(centre), -1, 1).min()) + 2 / nside < _PATCH_RADIUS_RAD:
        longitude, latitude = (float(angle[0]) for angle in hp.vec2ang(centre, lonlat=True))
        plane = hp.projector.GnomonicProj(rot=(longitude, latitude))
        reach = np.abs(plane.vec2xy(*sample)).max() + 2 / nside
        x, y = np.meshgrid(*[np.linspace(-reach, reach, 600)] * 2)
        extent = np.degrees([reach, -reach, -reach, reach])
        image = picture(plane.xy2vec(x.ravel(), y.ravel())).reshape(x.shape)
        shown = axes.imshow(image, origin="lower", extent=extent, **style)
        along, up = ("RA", "Dec") if frame == "equatorial" else ("longitude", "latitude")
        axes.set(xlabel=f"deg east of {along} {longitude:.2f}", ylabel=f"deg north of {up} {latitude:.2f}")
        bar = axes.figure.colorbar(shown, ax=axes, label=unit)
    else:
        ellipse = hp.projector.MollweideProj(xsize=1000)
        x, y = ellipse.ij2xy()
        inside, image = ~np.ma.getmaskarray(x), np.zeros(x.shape)
        image[inside] = picture(ellipse.xy2vec(np.asarray(x[inside]), np.asarray(y[inside])))
        shown = axes.imshow(image, origin="lower", alpha=inside * 1.0, **style)
        bar = axes.figure.colorbar(
            shown, ax=axes, orientation="horizontal", shrink=0.6, aspect=30, pad=0.02, label=unit
        )
        axes.set_axis_off()
    bar.ax.ticklabel_format(scilimits=(-2, 5))
    axes.set(title=title)
