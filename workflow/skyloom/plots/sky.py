"""Figures of maps."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.records import is_marked
from skyloom.core.units import unit_factor
from skyloom.maps.reader import read_map
from skyloom.maps.resample import resampled
from skyloom.maps.skymap import SkyMap
from skyloom.plots.canvas import Pixels, panels, show_map
from skyloom.plots.notation import number_text, unit_text


def map_figure(files: Sequence[Path]) -> Figure:
    sky = read_map(files[0])
    return _stokes(sky, sky.columns["values"][:, sky.solved])


def residual_figure(files: Sequence[Path]) -> Figure:
    if len(files) != 2:
        raise Refusal(f"{files[0]}: a 'residual' needs two files; give the map, then the input sky")
    sky, truth = map(read_map, files)
    values = sky.columns["values"][:, sky.solved]
    expected = resampled(truth, sky.nside, sky.frame)[: len(values), sky.pixels[sky.solved]]
    values[: len(expected)] -= expected * unit_factor(str(truth.unit), str(sky.unit), files[1])
    return _stokes(sky, values)


def _stokes(sky: SkyMap, values: Array) -> Figure:
    """``values`` are those of the solved pixels, with NaN where one is missing."""
    figure, axes = _row(len(values))
    mean, unit = np.nanmean(values[0]), unit_text(sky.unit)
    values[0] -= mean
    for panel, name, component in zip(axes, "IQU", values, strict=False):
        rms = np.nanstd(component)
        removed = f", less a mean of {number_text(mean)} {unit}" if name == "I" and abs(mean) > 0.1 * rms else ""
        pixels = Pixels(sky.nside, sky.pixels[sky.solved], component, sky.frame)
        show_map(panel, pixels, _in_frame(f"{name}: rms {number_text(rms)} {unit}{removed}", sky), sky.unit)
    return figure


def hits_figure(files: Sequence[Path]) -> Figure:
    sky = read_map(files[0])
    if "hits" not in sky.columns:
        raise Refusal(f"{files[0]}: holds no hits; use a map that skyloom made")
    shown = [("hits", "Hits", "samples in a pixel"), ("rcond", "Reciprocal condition number", None)]
    figure, axes = _row(1 + (len(sky.columns["values"]) == 3))
    for panel, (name, title, unit) in zip(axes, shown, strict=False):
        pixels = Pixels(sky.nside, sky.pixels, sky.columns[name], sky.frame)
        show_map(panel, pixels, _in_frame(title, sky), unit, signed=False)
    return figure


def mask_figure(files: Sequence[Path]) -> Figure:
    """An ensemble's weights of T, E and B, where they differ; or a user's mask. What is cut is grey."""
    sky = read_map(files[0])
    weights = sky.columns["values"][:, sky.solved]
    if not is_marked(files[0]) or np.all(weights == weights[0]):
        weights = weights[:1]
    figure, axes = _row(len(weights))
    for panel, name, values in zip(axes, "TEB" if len(weights) > 1 else ["Weights"], weights, strict=True):
        kept = values > 0
        if not kept.any():
            raise Refusal(f"{files[0]}: no weight is above 0; give a mask that keeps some sky")
        title = f"{name}: {100 * kept.sum() / (12 * sky.nside**2):.3g}% of the sky"
        pixels = Pixels(sky.nside, sky.pixels[sky.solved][kept], values[kept] / values.max(), sky.frame)
        show_map(panel, pixels, _in_frame(title, sky), "weight, over the largest", signed=False)
    return figure


def _row(count: int) -> tuple[Figure, list[Any]]:
    """Narrow enough that its text can be read on a page."""
    return panels(1, count, (6.0, 4.4) if count == 1 else (4.4, 3.5))


def _in_frame(title: str, sky: SkyMap) -> str:
    return f"{title} ({sky.frame.replace('galactic', 'Galactic')})" if sky.frame else title
