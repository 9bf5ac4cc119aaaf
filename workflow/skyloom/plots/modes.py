"""The noise that detectors share: the modes' spectra, and their couplings across the focal plane."""

from typing import Any

import numpy as np

from skyloom.noise.result import NoiseEstimate
from skyloom.plots.notation import squared_text

_MOST_MODES = 4


def draw_modes(figure: Any, estimate: NoiseEstimate) -> None:
    """On a part of a figure, for the largest family of detectors."""
    shares = {name: own for name, own in estimate.shares.items() if name in estimate.places_deg}
    firsts = [own[0].mode.number for own in shares.values()]
    names = [name for name, first in zip(shares, firsts, strict=True) if first == max(set(firsts), key=firsts.count)]
    modes, shown = [share.mode for share in shares[names[0]]], min(len(shares[names[0]]), _MOST_MODES)
    grid = figure.add_gridspec(2, shown, height_ratios=[3, 2])
    axes, frequency_hz = figure.add_subplot(grid[0, :]), estimate.spectra[names[0]].frequency_hz
    for number, mode in enumerate(modes, 1):
        axes.loglog(frequency_hz, mode.power(frequency_hz), label=f"mode {number}" if number <= 8 else None)
    own = np.median([estimate.spectra[name].model.power(frequency_hz) for name in names], axis=0)
    axes.loglog(frequency_hz, own, "k--", label="own noise, median")
    axes.set(xlabel="Frequency [Hz]", ylabel=f"P(f) [{squared_text(estimate.unit)} s]", ylim=(own.min() / 100, None))
    axes.set_title("Shared modes, at a coupling of 1", fontsize=10)
    axes.legend(frameon=False, ncols=2, fontsize=8)
    east, north = _apart(np.array([estimate.places_deg[name] for name in names])).T
    for number in range(shown):
        couplings = np.array([shares[name][number].coupling for name in names])
        axes = figure.add_subplot(grid[1, number])
        limit = np.abs(couplings).max()
        colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if couplings.min() < 0 else {"cmap": "viridis"}
        size = min(60, 6000 / len(names) / shown)
        points = axes.scatter(east, north, size, couplings, edgecolors="0.4", linewidths=0.3, **colours)
        axes.set_title(f"Couplings to mode {number + 1}", fontsize=9)
        axes.set(xlabel="east [deg]", ylabel="north [deg]" * (number == 0), box_aspect=1)
        axes.invert_xaxis()
        figure.colorbar(points, ax=axes, shrink=0.7)


def _apart(places_deg: np.ndarray) -> np.ndarray:
    """Detectors of one horn are drawn side by side."""
    step = 0.5 * (np.ptp(places_deg, axis=0).max() or 1) / np.sqrt(len(places_deg) + 16)
    same = np.abs(places_deg[:, None] - places_deg).max(axis=2) < step / 5
    place_in_horn, in_horn = np.tril(same, -1).sum(axis=1), same.sum(axis=1)
    return places_deg + np.outer(place_in_horn - (in_horn - 1) / 2, [step, 0])
