"""Figures without a display, and HEALPix maps on their axes."""

from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from matplotlib import rcParams
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from skyloom.core.arrays import Array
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


def show_map(
    axes: Any, values: Array, title: str, unit: str | None, limit: float | None = None, signed: bool = True
) -> None:
    """A RING map in Mollweide's projection, or in a tangent plane if it covers a small patch."""
    nside = hp.get_nside(values)
    values = np.where(values == UNSEEN, np.nan, values)
    seen = np.flatnonzero(np.isfinite(values))
    sample = np.array(hp.pix2vec(nside, seen[:: 1 + len(seen) // 5000]))
    centre = sample.mean(axis=1) + 1e-9
    radius_rad = np.arccos(np.clip(centre @ sample / np.linalg.norm(centre), -1, 1).min()) + 2 * hp.nside2resol(nside)
    if radius_rad < _PATCH_RADIUS_RAD:
        longitude, latitude = (float(angle[0]) for angle in hp.vec2ang(centre, lonlat=True))
        resolution_arcmin = 60 * np.degrees(np.tan(radius_rad)) / 290
        projector = hp.projector.GnomonicProj(rot=(longitude, latitude), xsize=600, reso=resolution_arcmin)
        title += f", {2 * np.degrees(radius_rad):.2g} deg about ({longitude:.1f}, {latitude:.1f})"
    else:
        projector = hp.projector.MollweideProj(xsize=1000)
    image = projector.projmap(values, lambda x, y, z: hp.vec2pix(nside, x, y, z))
    if signed:
        limit = limit or float(np.percentile(np.abs(values[seen]), 99.5)) or 1.0
        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    else:
        style = {"cmap": "viridis", "vmin": 0, "vmax": np.percentile(values[seen], 99)}
    axes.imshow(np.where(np.isinf(image), np.nan, 1), origin="lower", cmap="gray", vmin=0, vmax=1.5)
    shown = axes.imshow(np.where(np.isinf(image), np.nan, image), origin="lower", **style)
    bar = axes.figure.colorbar(shown, ax=axes, orientation="horizontal", shrink=0.6, aspect=30, pad=0.02, label=unit)
    bar.ax.ticklabel_format(scilimits=(-2, 5))
    axes.set(title=title)
    axes.set_axis_off()
