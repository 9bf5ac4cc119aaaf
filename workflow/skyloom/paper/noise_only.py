"""The paper's Section 5.2, and its argument against destriping."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from skyloom.core.arrays import Array
from skyloom.mapmaking.settings import MapSettings
from skyloom.noise.estimation import estimate_noise
from skyloom.paper.lab import TURNS, Lab, intensity, rms
from skyloom.plots.canvas import panels, show_map
from skyloom.plots.notation import ELL


def stripes(lab: Lab) -> Figure:
    stream = lab.stream("noise")
    maps = {"coadded": lab.map(stream, method="binned"), "maximum likelihood": lab.map(stream)}
    figure, axes = panels(1, 3, (5, 3.7))
    spectra = {name: lab.spectrum(result.sky) for name, result in maps.items()}
    for panel, (name, result) in zip(axes, maps.items(), strict=False):
        show_map(panel, intensity(result.sky), name, "uK", limit=2.5 * rms(maps["coadded"]))
        axes[2].loglog(lab.ell, spectra[name], label=name)
    axes[2].set(xlabel=ELL, ylabel=f"C_{ELL} [µK²]")
    axes[2].legend()
    coadded, best = spectra.values()
    gain = coadded[:30].mean() / best[:30].mean()
    lab.claim("7. The stripes are strongly suppressed", "yes", f"power at l < 32 falls {gain:.1f} times", gain > 3)
    first, *_, last = (part.mean() for part in np.array_split(best[lab.high], 4))
    lab.claim(
        "7. The ML noise spectrum is flat above l of about 100",
        "basically flat",
        f"falls by {1 - last / first:.0%} up to l = {lab.ell[-1]}",
        abs(first / last - 1) < 0.25,
    )
    return figure


def _against_cosmic_variance(
    lab: Lab, axes: Any, reference: Array, spectra: dict[str, Array]
) -> dict[str, tuple[Array, float]]:
    """Plot the differences. Returns each one's size at high l, and the share of l within cosmic variance."""
    limit, found = np.sqrt(2 / (2 * lab.ell + 1)), {}
    for name, power in spectra.items():
        difference = np.abs(power / reference - 1)
        axes.loglog(lab.ell, 100 * difference, linewidth=0.8, label=name)
        found[name] = difference[lab.high], float(np.mean(difference < limit))
    axes.loglog(lab.ell, 100 * limit, "r", label="cosmic variance")
    axes.set(xlabel=ELL, ylabel="difference [%]")
    axes.legend()
    return found


def estimator(lab: Lab) -> Figure:
    stream, spectra, fits = lab.stream("noise"), {}, {}
    for name, iterations in (("n~", 0), ("iterated", 2)):
        estimate = estimate_noise(stream, MapSettings(nside=lab.nside), iterations=iterations, threads=lab.threads)
        spectra[name], fits[name] = (
            lab.spectrum(lab.map(estimate.apply(stream, tabulated=True)).sky),
            estimate.spectra["D1"].fit,
        )
    figure, (axes,) = panels()
    for name, (_, within) in _against_cosmic_variance(lab, axes, lab.spectrum(lab.map(stream).sky), spectra).items():
        lab.claim(
            f"8. The spectrum with the {name} noise estimate differs by less than cosmic variance",
            "yes" if name == "n~" else "expected, not tried",
            f"at {within:.1%} of multipoles; fitted knee {fits[name].knee_hz:.3f} Hz for 0.1",
            within > 0.95,
        )
    return figure


def filter_rms(lab: Lab) -> Figure:
    figure, (axes,) = panels()
    for knee_hz in (0.1, 1, 10):
        stream = lab.stream("noise", detectors=[lab.detector(knee_hz)])
        longest = stream.samples // 2
        lengths = [2**power // lab.shrink for power in (10, 12, 13, 17)]
        options = {"preconditioner": "auto", "tolerance": 1e-5}
        best = rms(lab.map(stream, filter_length=longest, **options))
        excess = [rms(lab.map(stream, filter_length=length, **options)) / best - 1 for length in lengths]
        axes.semilogx(lengths, 100 * np.array(excess), "o-", label=f"knee {knee_hz} Hz")
        lab.claim(
            f"9. Map rms with a filter {longest // lengths[2]} times shorter than the longest, knee {knee_hz} Hz",
            "changes by much less than 1%",
            f"{excess[2]:+.3%}",
            abs(excess[2]) < 0.005,
        )
    axes.set(xlabel="filter length", ylabel="excess rms over the longest filter [%]")
    axes.legend()
    return figure


def filter_spectra(lab: Lab) -> Figure:
    stream = lab.stream("noise")
    lengths = [2**13 // lab.shrink, 2**17 // lab.shrink, stream.samples // 2]
    *short, longest = (lab.spectrum(lab.map(stream, filter_length=length).sky) for length in lengths)
    figure, (axes,) = panels()
    named = {f"filter length {length}": power for length, power in zip(lengths, short, strict=False)}
    for name, (difference, _) in _against_cosmic_variance(lab, axes, longest, named).items():
        lab.claim(
            f"10. Noise spectrum with {name} against the longest, above l of 100",
            "within about 1%",
            f"rms {np.sqrt(np.mean(difference**2)):.2%}, largest {difference.max():.2%}",
            np.percentile(difference, 95) < 0.015,
        )
    return figure


def linearity(lab: Lab) -> Figure:
    streams = [lab.stream(content) for content in ("signal", "noise", "sum")]
    figure, axes = panels(1, 2, (6, 4.5))
    gaps = []
    for panel, tolerance in zip(axes, (1e-6, 1e-14), strict=True):
        signal, noise, total = (intensity(lab.map(stream, tolerance=tolerance).sky) for stream in streams)
        show_map(panel, total - signal - noise, f"map of the sum less the sum of maps, tolerance {tolerance:g}", "uK")
        gaps.append(np.nanmax(np.abs(total - signal - noise)) / np.nanmax(np.abs(total)))
    lab.claim(
        "11. The map of a sum is the sum of the maps",
        "to machine precision",
        f"{gaps[1]:.0e} of the peak at tolerance 1e-14, {gaps[0]:.0e} at 1e-6",
        gaps[1] < 1e-11,
    )
    return figure


def destriping(lab: Lab) -> Figure:
    knees_hz, excess = [0.003, 1 / 60, 0.1, 0.3, 1], []
    for knee_hz in knees_hz:
        circles = lab.stream("noise", circles=True, period_s=60 * TURNS, detectors=[lab.detector(knee_hz, turns=1)])
        excess.append(rms(lab.map(circles, method="destripe")) / rms(lab.map(circles, preconditioner="auto")) - 1)
    figure, (axes,) = panels()
    axes.semilogx(knees_hz, 100 * np.array(excess), "o-")
    axes.axvline(1 / 60, color="grey", linestyle=":", label="spin frequency")
    axes.set(xlabel="knee [Hz]", ylabel="excess rms of destriping over GLS [%]")
    axes.legend()
    lab.claim(
        "13. Destriping matches GLS only while the knee is near the spin frequency or below",
        "argued, not measured",
        f"excess rms {excess[1]:.2%} at the spin frequency, {excess[2]:.2%} at 0.1 Hz, {excess[-1]:.1%} at 1 Hz",
        excess[1] < 0.01 < excess[-1],
    )
    return figure
