"""A figure for each product of the workflow."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, reading
from skyloom.core.tables import read_table
from skyloom.core.units import unit_factor
from skyloom.maps.reader import read_map
from skyloom.maps.resample import resampled
from skyloom.maps.skymap import SkyMap
from skyloom.noise.result import NoiseEstimate
from skyloom.plots.canvas import ELL, Pixels, panels, save, show_map
from skyloom.plots.cleaning import cleaning_figure
from skyloom.spectra.harmonics import SPECTRA

_MOST_DETECTORS = 10


def _stokes(sky: SkyMap, values: Array) -> Figure:
    """``values`` are those of the solved pixels, with NaN where one is missing."""
    figure, axes = panels(1, len(values), (6.0, 4.6))
    mean = np.nanmean(values[0])
    values[0] -= mean
    for panel, name, component in zip(axes, "IQU", values, strict=False):
        rms = np.nanstd(component)
        removed = f"; mean of {mean:.3g} removed" if name == "I" and abs(mean) > 0.1 * rms else ""
        pixels = Pixels(sky.nside, sky.pixels[sky.solved], component, sky.frame)
        show_map(panel, pixels, f"{name}, {sky.frame}: rms {rms:.3g}{removed}", sky.unit)
    return figure


def _map(files: Sequence[Path]) -> Figure:
    sky = read_map(files[0])
    return _stokes(sky, sky.columns["values"][:, sky.solved])


def _residual(files: Sequence[Path]) -> Figure:
    if len(files) != 2:
        raise Refusal(f"{files[0]}: a 'residual' needs two files; give the map, then the input sky")
    sky, truth = map(read_map, files)
    values = sky.columns["values"][:, sky.solved]
    expected = resampled(truth, sky.nside, sky.frame)[: len(values), sky.pixels[sky.solved]]
    values[: len(expected)] -= expected * unit_factor(str(truth.unit), str(sky.unit), files[1])
    return _stokes(sky, values)


def _hits(files: Sequence[Path]) -> Figure:
    sky = read_map(files[0])
    if "hits" not in sky.columns:
        raise Refusal(f"{files[0]}: holds no hits; use a map that skyloom made")
    shown = [("hits", "hits in each pixel", "samples"), ("rcond", "reciprocal condition number", None)]
    figure, axes = panels(1, 1 + (len(sky.columns["values"]) == 3), (6.0, 4.6))
    for panel, (name, title, unit) in zip(axes, shown, strict=False):
        show_map(panel, Pixels(sky.nside, sky.pixels, sky.columns[name], sky.frame), title, unit, signed=False)
    return figure


def _noise(files: Sequence[Path]) -> Figure:
    estimate = NoiseEstimate.read(files[0])
    figure, (axes,) = panels(size=(7, 4.5))
    for name, spectrum in [item for item in estimate.spectra.items() if "/" not in item[0]][:_MOST_DETECTORS]:
        model, frequency_hz = spectrum.model, spectrum.frequency_hz
        shape = "as measured" if spectrum.misfit else f"knee {model.knee_hz:.3g} Hz, alpha {model.alpha:.2f}"
        (line,) = axes.loglog(frequency_hz, model.power(frequency_hz), label=f"{name}: net {model.net:.4g}, {shape}")
        precise = spectrum.modes >= min(3, spectrum.modes.max())  # a lone mode can lie anywhere
        axes.loglog(
            frequency_hz[precise], spectrum.power[precise], ".", color=line.get_color(), alpha=0.5, markersize=4
        )
        if chunks := [own.model for key, own in estimate.spectra.items() if key.startswith(f"{name}/")]:
            low, high = np.percentile([own.power(frequency_hz) for own in chunks], [5, 95], axis=0)
            axes.fill_between(frequency_hz, low, high, color=line.get_color(), alpha=0.15, label="90% of its chunks")
    axes.set(xlabel="frequency [Hz]", ylabel=f"P(f) [{estimate.unit}^2 s]")
    axes.legend()
    return figure


def _record(path: Path, *keys: str) -> list[Any]:
    with reading(path, "a stage's .json record"):
        record = json.loads(path.read_text())
        return [record[key] for key in keys]


def _convergence(files: Sequence[Path]) -> Figure:
    figure, (axes,) = panels()
    for path in files:
        residuals, settings = _record(path, "residuals", "settings")
        axes.plot(residuals, ".-", label=path.stem)
        axes.axhline(settings["tolerance"], color="grey", linestyle=":")
    axes.set(xlabel="iteration", ylabel="|r| / |b|", yscale="log")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    return figure


def _spectrum(files: Sequence[Path]) -> Figure:
    """The first table as points, with error bars if it has them; the others as lines."""
    tables = [read_table(path) for path in files]
    names = [name for name in SPECTRA if name in tables[0].colnames]
    figure, axes = panels(1, 1, (7, 4.5)) if len(names) == 1 else panels(2, -(-len(names) // 2), (5, 3.4))
    unit = tables[0]["TT"].unit
    for panel, name in zip(axes, names, strict=False):
        for number, (path, table) in enumerate(zip(files, tables, strict=True)):
            table = table[(table["ell"] >= 2) & (table["ell"] <= tables[0]["ell_max"][-1])]
            ell = table["ell"]
            # One over the band's mean of 2 pi / (l (l + 1)), so that a flat D_l is drawn at its own level.
            scale = (
                table["ell_min"]
                * (table["ell_max"] + 1)
                / (2 * np.pi)
                * (1 if table["TT"].unit == unit else table["TT"].unit.to(unit))
            )
            if number == 0:
                errors = scale * table[f"{name}_error"] if f"{name}_error" in table.colnames else None
                panel.errorbar(
                    ell,
                    scale * table[name],
                    errors,
                    fmt="o",
                    markersize=3,
                    color="k",
                    label=path.stem,
                    zorder=3,
                )
                if f"{name}_noise_bias" in table.colnames:
                    panel.plot(ell, scale * table[f"{name}_noise_bias"], ":", color="grey", label="noise bias")
            elif name in table.colnames:
                panel.plot(ell, scale * table[name], label=path.stem)
        panel.set(xlabel=ELL, ylabel=f"{ELL}({ELL}+1) C / 2\N{GREEK SMALL LETTER PI} [{unit}]", title=name)
    axes[0].legend()
    return figure


def _timings(files: Sequence[Path]) -> Figure:
    figure, axes = panels(1, 2, (4.5, 1.5 + 0.3 * len(files)))
    values = np.transpose([_record(path, "seconds", "peak_memory_mb") for path in files])
    for panel, column, label in zip(axes, values, ("seconds", "peak memory [MB]"), strict=True):
        panel.barh(range(len(files)), column, tick_label=[path.stem for path in files])
        panel.set(xlabel=label)
        panel.invert_yaxis()
    return figure


_FIGURES: dict[str, Callable[[Sequence[Path]], Figure]] = {
    "map": _map,
    "residual": _residual,
    "hits": _hits,
    "noise": _noise,
    "clean": lambda files: cleaning_figure(*_record(files[0], "detectors", "dropped", "events", "examples", "unit")),
    "convergence": _convergence,
    "spectrum": _spectrum,
    "timings": _timings,
}


def draw(kind: str, files: Sequence[Path], output: Path, title: str) -> None:
    with reading(files[0], f"the input of a {kind} plot"):
        figure = _FIGURES[kind](files)
    if output.suffix[1:] not in figure.canvas.get_supported_filetypes():
        raise Refusal(f"{output}: 'output' is not an image; end its name in .png, .pdf or .svg")
    figure.suptitle(title)
    save(figure, output)
