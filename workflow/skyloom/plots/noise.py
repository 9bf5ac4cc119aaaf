"""The figure of a noise estimate."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from skyloom.noise.result import NoiseEstimate
from skyloom.plots.canvas import thinned
from skyloom.plots.modes import draw_modes
from skyloom.plots.notation import number_text, squared_text, unit_text

_MOST_DETECTORS = 10


def noise_figure(files: Sequence[Path]) -> Figure:
    estimate = NoiseEstimate.read(files[0])
    names = [name for name in estimate.spectra if "/" not in name]
    shown = thinned(names, _MOST_DETECTORS)
    shared = bool(estimate.places_deg)
    whole = Figure(figsize=(7 + 7.5 * shared, 4.5 + 0.2 * len(shown)), layout="constrained")
    figure, *beside = whole.subfigures(1, 1 + shared, squeeze=False)[0]
    axes = figure.subplots()
    for part in beside:
        draw_modes(part, estimate)
        axes.set_title("Each detector's own noise", fontsize=10)
    entries, rough = [], []
    for name in shown:
        spectrum = estimate.spectra[name]
        model, frequency_hz = spectrum.model, spectrum.frequency_hz
        law = f"knee {number_text(model.knee_hz)} Hz, slope {number_text(model.alpha)}"
        shape = "as measured, since the 1/f law does not fit" if spectrum.misfit else law
        (line,) = axes.loglog(frequency_hz, model.power(frequency_hz))
        entries.append((line, f"{name:.30}: {number_text(model.net, 4)} {unit_text(estimate.unit)} √s, {shape}"))
        colour, precise = line.get_color(), spectrum.modes >= min(3, spectrum.modes.max())  # one mode can lie anywhere
        axes.loglog(frequency_hz[precise], spectrum.power[precise], ".", color=colour, alpha=0.5, markersize=4)
        rough.append((frequency_hz[~precise], spectrum.power[~precise], colour))
        if chunks := [own.model for key, own in estimate.spectra.items() if key.startswith(f"{name}/")]:
            low, high = np.percentile([own.power(frequency_hz) for own in chunks], [5, 95], axis=0)
            axes.fill_between(frequency_hz, low, high, color=colour, alpha=0.15, linewidth=0)
    axes.set_ylim(axes.get_ylim())
    for frequency_hz, power, colour in rough:  # these may leave the frame
        axes.plot(frequency_hz, power, "o", color=colour, alpha=0.5, markersize=3, fillstyle="none")
    if axes.collections:
        entries.append((axes.fill_between([], [], color="grey", alpha=0.3), "90% of a detector's chunks"))
    axes.set(xlabel="Frequency [Hz]", ylabel=f"P(f) [{squared_text(estimate.unit)} s]")
    some = f"{len(shown)} of {len(names)} detectors" if shown != names else None
    figure.legend(*zip(*entries, strict=True), loc="outside lower center", frameon=False, title=some)
    return whole
