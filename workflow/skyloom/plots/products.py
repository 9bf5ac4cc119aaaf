"""A figure for each product of the workflow."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from skyloom.core.errors import Refusal, reading
from skyloom.core.tables import read_table
from skyloom.core.units import unit_factor
from skyloom.maps.reader import read_map
from skyloom.maps.resample import resampled
from skyloom.maps.skymap import UNSEEN
from skyloom.noise.result import NoiseEstimate
from skyloom.plots.canvas import ELL, panels, save, show_map
from skyloom.spectra.harmonics import SPECTRA

_MOST_DETECTORS = 10


def _stokes(values: Any, unit: str | None, frame: str | None) -> Figure:
    figure, axes = panels(1, len(values), (6.0, 4.3))
    seen = np.abs(values[0]) < 1e29
    mean = values[0, seen].mean()
    values[0, seen] -= mean
    for panel, name, component in zip(axes, "IQU", values, strict=False):
        rms = component[seen].std()
        removed = f"; mean of {mean:.3g} removed" if name == "I" and abs(mean) > 0.1 * rms else ""
        show_map(panel, component, f"{name}, {frame}: rms {rms:.3g}{removed}", unit)
    return figure


def _map(files: Sequence[Path]) -> Figure:
    sky = read_map(files[0])
    return _stokes(sky.values, sky.unit, sky.frame)


def _residual(files: Sequence[Path]) -> Figure:
    if len(files) != 2:
        raise Refusal(f"{files[0]}: a 'residual' needs two files; give the map, then the input sky")
    sky, truth = map(read_map, files)
    values = sky.values
    expected = resampled(truth, sky.nside, sky.frame)[: len(values)] * unit_factor(
        str(truth.unit), str(sky.unit), files[1]
    )
    values[values == UNSEEN] = np.nan
    values[: len(expected)] -= expected
    return _stokes(values, sky.unit, sky.frame)


def _hits(files: Sequence[Path]) -> Figure:
    sky = read_map(files[0])
    polarised, hits = len(sky.columns["values"]) == 3, sky.hits
    figure, axes = panels(1, 1 + polarised)
    show_map(axes[0], np.where(hits > 0, hits, np.nan), "hits in each pixel", "samples", signed=False)
    if polarised:
        show_map(axes[1], np.where(hits > 0, sky.rcond, np.nan), "reciprocal condition number", None, signed=False)
    return figure


def _noise(files: Sequence[Path]) -> Figure:
    estimate = NoiseEstimate.read(files[0])
    figure, (axes,) = panels(size=(7, 4.5))
    for name, spectrum in [item for item in estimate.spectra.items() if "/" not in item[0]][:_MOST_DETECTORS]:
        fit, frequency_hz = spectrum.fit, spectrum.frequency_hz
        label = f"{name}: net {fit.net:.4g}, knee {fit.knee_hz:.3g} Hz, alpha {fit.alpha:.2f}"
        (line,) = axes.loglog(frequency_hz, fit.power(frequency_hz), label=label)
        axes.loglog(frequency_hz, spectrum.power, ".", color=line.get_color(), alpha=0.6)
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
