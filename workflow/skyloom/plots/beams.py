"""The beams of a stream's detectors: their outlines, and what they do to each multipole."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from skyloom.instrument.beam_modes import beam_modes, mean_window, pattern_on_rings, round_window
from skyloom.plots.canvas import panels, thinned
from skyloom.plots.notation import ELL
from skyloom.streams.beam_angles import detectors_beams
from skyloom.streams.reader import read_stream

_MOST_DRAWN = 8
_FAINTEST, _HIGHEST_LMAX = 1e-3, 2**16


def beams_figure(files: Sequence[Path]) -> Figure:
    stream = read_stream(files)
    beams = detectors_beams(stream)
    drawn = thinned(list(zip(stream.detectors, (own[0] for own in beams), strict=True)), _MOST_DRAWN)
    lmax = 32
    # A beam's modes are indexed [T, E or B; m; l], so this looks at the round part of T at lmax.
    while lmax < _HIGHEST_LMAX and max(beam_modes(beam, lmax)[0, 0, -1].real for _, beam in drawn) > _FAINTEST**2:
        lmax *= 2
    mean = mean_window(beams, lmax)[0]
    # A Gaussian falls to a tenth at 2.5 radians over the multipole that it halves.
    theta, phi = np.linspace(0, min(np.pi, 4 / np.sum(mean > 0.5)), 80), np.linspace(0, 2 * np.pi, 181)
    x, y = 60 * np.degrees(theta)[:, None] * np.array([np.cos(phi), np.sin(phi)])[:, None]
    figure, (outlines, windows) = panels(1, 2, (5.2, 4.2))
    for number, (name, beam) in enumerate(drawn):
        modes, colour = beam_modes(beam, lmax), f"C{number}"
        pattern = pattern_on_rings(modes[0], theta, len(phi) - 1)
        closed = np.c_[pattern, pattern[:, 0]] / pattern.max()
        outlines.contour(x, y, closed, [0.1, 0.5], colors=colour, linewidths=[0.7, 1.4])
        windows.plot(round_window(modes)[0], color=colour, linewidth=1, label=f"{name:.24}")
        windows.plot(np.sqrt(2 * np.sum(np.abs(modes[0, 1:]) ** 2, axis=0)), ":", color=colour, linewidth=1)
    windows.plot(mean, "k--", label=f"mean of {len(beams)}")
    windows.plot([], "k:", label="not round")
    outlines.set(xlabel="Along the polariser [arcmin]", ylabel="Across it [arcmin]", aspect="equal")
    outlines.locator_params(nbins=5)
    windows.set(xlabel=ELL, ylabel="Window", yscale="log", ylim=(_FAINTEST, 1.5), xlim=(0, np.sum(mean > _FAINTEST)))
    windows.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure
