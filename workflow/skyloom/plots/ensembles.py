"""Figures that only an ensemble gives."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from skyloom.core.files import open_hdf5
from skyloom.plots.bands import Bands
from skyloom.plots.canvas import panels
from skyloom.plots.notation import ELL
from skyloom.plots.spectra import legend_below, spectrum_panels


def nulls_figure(files: Sequence[Path]) -> Figure:
    """In units of each band's error, so that all bands and all differences share one scale."""
    bands = Bands.read(files[0])
    differences = np.array(bands.table["difference"])
    names = list(dict.fromkeys(differences))
    figure, axes = spectrum_panels(len(bands.names))
    for panel, spectrum in zip(axes, bands.names, strict=False):
        errors = bands.c_ell(f"{spectrum}_error")
        sigmas = bands.c_ell(spectrum) / np.where(errors > 0, errors, np.nan)
        for number, name in enumerate(names):
            own, shift = differences == name, 0.6 * ((number + 0.5) / len(names) - 0.5)
            ell = bands.ell[own] + shift * bands.widths[own]
            panel.errorbar(ell, sigmas[own], 1, fmt="o", markersize=3, elinewidth=1, label=name)
        reach = max(4, 1.2 + np.nanmax(np.abs(sigmas), initial=0))
        panel.axhline(0, color="0.6", linewidth=0.7)
        panel.set(xlabel=f"Multipole {ELL}", ylim=(-reach, reach))
        panel.set_ylabel(rf"$\Delta D_\ell^{{{spectrum}}}\ /\ \sigma$", parse_math=True)
    legend_below(figure)
    return figure


def correlation_figure(files: Sequence[Path]) -> Figure:
    with open_hdf5(files[0], "covariance") as file:
        covariance, names, count = file["covariance"][()], list(file.attrs["spectra"]), len(file["realisations"])
    bands = covariance.shape[1]  # the axes are spectrum, band, spectrum, band
    size = len(names) * bands
    covariance = covariance.reshape(size, size)
    errors = np.sqrt(np.diag(covariance))
    errors[errors == 0] = np.nan  # such bands are left grey
    figure, (axes,) = panels(size=(6.6, 5.8))
    colours, edges = colormaps["RdBu_r"].with_extremes(bad="0.67"), (0.5, size + 0.5, size + 0.5, 0.5)
    shown = axes.imshow(covariance / np.outer(errors, errors), cmap=colours, vmin=-1, vmax=1, extent=edges)
    figure.colorbar(shown, label="Correlation coefficient")
    for axis in (axes.xaxis, axes.yaxis):
        if len(names) > 1:
            axis.set_ticks(0.5 + bands * (np.arange(len(names)) + 0.5), names)
            axis.set_ticks(0.5 + bands * np.arange(1, len(names)), minor=True)
            axis.grid(which="minor", color="k", linewidth=0.5)
        else:
            axis.get_major_locator().set_params(integer=True)
        axis.set_label_text(f"Band, in order of {ELL}")
    axes.set_title(f"From {count} realisations, so chance alone gives ±{(count - 1) ** -0.5:.2f}", fontsize=10)
    return figure
