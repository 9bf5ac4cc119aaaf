"""Figures of band powers: of one run against its theory, and of several runs side by side."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from skyloom.core.arrays import Array
from skyloom.plots.bands import Bands
from skyloom.plots.canvas import panels
from skyloom.plots.notation import ELL, with_unit

_LABELS = {"cl": "measured", "bandpowers": "debiased", "input_cl": "the simulated sky, unmasked"}
_WIDE_RANGE = 100  # beyond this ratio, a linear axis would flatten the lesser bands
_MARKERS = "os^Dv<>"


def spectrum_figure(files: Sequence[Path]) -> Figure:
    """The first table as points, with error bars if it has them; the others as curves, or rings if binned."""
    data = Bands.read(files[0])
    others = [Bands.read(path, data.unit) for path in files[1:]]
    expected = [data.expected(other) if other.is_unbinned and not data.is_unbinned else {} for other in others]
    figure, axes = spectrum_panels(len(data.names))
    for panel, name in zip(axes, data.names, strict=False):
        sizes = [_points(panel, data, name, color="k", label=_label(data))]
        for number, (other, in_bands) in enumerate(zip(others, expected, strict=True)):
            style = {"color": f"C{number}", "label": _label(other)}
            if name in in_bands:
                edges = data.ell - data.widths / 2, data.ell + data.widths / 2
                panel.hlines(in_bands[name], *edges, color=style["color"], label=f"{style['label']}, in these bands")
                sizes.append(np.abs(in_bands[name]))
                style |= {"linewidth": "0.7"}
            elif not other.is_unbinned:
                style |= {"linestyle": "", "marker": "o", "fillstyle": "none"}
            if (curve := other.d_ell(name)) is not None:
                inside = (other.ell >= 2) & (other.ell <= data.table["ell_max"].max())
                panel.plot(other.ell[inside], curve[inside], **style, alpha=0.7)
        _fit_scale(panel, name, sizes)
        _noise_bias(panel, data, name)
        label_axes(panel, name, data.unit)
    legend_below(figure)
    return figure


def variants_figure(files: Sequence[Path]) -> Figure:
    """Each table's band powers above, and their errors below. A table takes the name of the folder that is its own."""
    first = Bands.read(files[0])
    runs = [first, *(Bands.read(path, first.unit) for path in files[1:])]
    names = [name for name in ("TT", "EE", "BB") if any(name in run.names for run in runs)]
    rows = 1 + any("TT_error" in run.table.colnames for run in runs)
    figure, axes = panels(rows, len(names), (4.4, 3.3) if len(names) > 1 else (7, 3.6))
    for column, name in enumerate(names):
        top, sizes = axes[column], []
        for number, (run, label) in enumerate(zip(runs, _own_folders(files), strict=True)):
            if name not in run.names:
                continue
            style: dict[str, Any] = {"color": f"C{number}", "marker": _MARKERS[number % len(_MARKERS)]}
            # Side by side within each band, so that the error bars do not hide each other.
            shift = 0.7 * ((number + 0.5) / len(runs) - 0.5)
            sizes.append(_points(top, run, name, shift, label=label, **style))
            if (model := run.d_ell(f"{name}_input")) is not None:
                top.plot(run.ell + shift * run.widths, model, "k_", markersize=8, label="theory, in these bands")
            if (errors := run.d_ell(f"{name}_error")) is not None:
                axes[len(names) + column].plot(run.ell, errors, markersize=3, **style)
        _fit_scale(top, name, sizes)
        label_axes(top, name, first.unit)
        if rows > 1:
            label_axes(below := axes[len(names) + column], name, first.unit, r"\sigma(%s)")
            below.set(xlim=top.get_xlim(), yscale="log" if np.all(below.dataLim.intervaly > 0) else "linear")
    legend_below(figure)
    return figure


def spectrum_panels(count: int) -> tuple[Figure, list[Any]]:
    return panels(1, 1, (7, 4.5)) if count == 1 else panels(2, -(-count // 2), (4.4, 3.1))


def label_axes(panel: Any, name: str, unit: object, form: str = "%s") -> None:
    symbol = form % rf"D_\ell^{{{name}}}"
    panel.set_ylabel(with_unit(f"${symbol}$", unit and str(unit).replace("$", r"\$")), parse_math=True)
    panel.set_xlabel(f"Multipole {ELL}")
    panel.xaxis.get_major_locator().set_params(integer=True)


def legend_below(figure: Figure) -> None:
    """One for all panels."""
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= zip(labels, handles, strict=True)
    style: Any = {"loc": "outside lower center", "ncols": 2 if figure.get_figwidth() < 9 else 5, "frameon": False}
    figure.legend(list(entries.values()), list(entries), **style)


def _label(bands: Bands) -> str:
    return _LABELS.get(bands.path.stem, bands.path.stem)


def _own_folders(files: Sequence[Path]) -> list[str]:
    """The first part of the paths that tells all apart."""
    for parts in zip(*(path.absolute().with_suffix("").parts for path in files), strict=False):
        if len(set(parts)) == len(files) > 1:
            return list(parts)
    return [str(path) for path in files]


def _points(panel: Any, bands: Bands, name: str, shift: float = 0, **style: Any) -> Array:
    """``shift`` is in band widths. Returns how far from zero each point and its bar reach."""
    values, errors = bands.scale * bands.c_ell(name), bands.d_ell(f"{name}_error")
    ell = bands.ell + shift * bands.widths
    panel.errorbar(ell, values, errors, linestyle="", markersize=3, elinewidth=1, zorder=3, **{"marker": "o"} | style)
    return np.abs(values) + (0 if errors is None else errors)


def _fit_scale(panel: Any, name: str, sizes: Sequence[Array]) -> None:
    """Linear if that shows every band; else logarithmic, through zero if need be."""
    typical = [np.percentile(size[size > 0], 10) for size in sizes if np.any(size > 0)]
    largest, signed = max(size.max() for size in sizes), name in ("TE", "TB", "EB") or panel.dataLim.y0 <= 0
    # A theory that is far below the errors, or that passes through zero, needs no room of its own.
    least = min(typical[:1] if signed else typical, default=largest)
    if largest > _WIDE_RANGE * least:
        panel.set_yscale(
            **{"value": "symlog", "linthresh": 10 ** np.ceil(np.log10(least))} if signed else {"value": "log"}
        )
    if signed:
        panel.axhline(0, color="0.8", linewidth=0.7, zorder=0)


def _noise_bias(panel: Any, bands: Bands, name: str) -> None:
    """It may leave the frame, which fits the band powers alone."""
    if (bias := bands.d_ell(f"{name}_noise_bias")) is not None and bias.any():
        top = panel.set_ylim(panel.get_ylim())[1]
        panel.plot(bands.ell, bias, ":", color="grey", label="noise bias, subtracted")
        if bias.min() > top:
            panel.text(0.02, 0.97, "↑ noise bias", color="grey", va="top", transform=panel.transAxes)
