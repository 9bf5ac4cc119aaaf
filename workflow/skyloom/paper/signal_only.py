"""The paper's Sections 5.1 and 5.3, with the error that its tests could not see."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from skyloom.config.loading import presets, read_yaml
from skyloom.maps.resample import resampled
from skyloom.maps.skymap import SkyMap
from skyloom.paper.lab import Lab, error, intensity, worst
from skyloom.plots.canvas import panels, show_map
from skyloom.plots.notation import ELL


def _recovery(lab: Lab, number: int, name: str, truth: SkyMap) -> Figure:
    result = lab.map(lab.stream("signal", truth))
    output, difference = intensity(result.sky), error(result, truth)
    spectra = {
        "input": lab.spectrum(output - difference),
        "output": lab.spectrum(output),
        "difference": lab.spectrum(difference),
    }
    figure, axes = panels(1, 3, (5, 3.7))
    show_map(axes[0], output, f"output: {name}", "uK")
    show_map(axes[1], difference, "output less input", "uK")
    for (label, power), style in zip(spectra.items(), ("-", "--", "-"), strict=True):
        axes[2].loglog(lab.ell, lab.ell * (lab.ell + 1) * power / (2 * np.pi), style, label=label)
    axes[2].set(xlabel=ELL, ylabel=f"D_{ELL} [µK²]")
    axes[2].legend()
    gap, largest = np.abs(spectra["output"] / spectra["input"] - 1).max(), np.nanmax(np.abs(difference))
    lab.claim(
        f"{number}. Output and input spectra of {name}", "indistinguishable", f"differ by at most {gap:.1e}", gap < 1e-3
    )
    lab.claim(
        f"{number}. Largest error in the map of {name}",
        "under about 1 uK is acceptable",
        f"{largest:.1e} uK",
        largest < 1,
    )
    return figure


def signal(lab: Lab) -> Figure:
    return _recovery(lab, 4, "the CMB", lab.cmb)


def foregrounds(lab: Lab) -> Figure:
    sky = lab.sky(synchrotron_uk=1000, free_free_uk=5000, clusters=300, sources=300)
    return _recovery(lab, 5, "the CMB with foregrounds", sky)


def accuracy(lab: Lab) -> Figure:
    stream, tolerances = lab.stream("signal"), 10.0 ** np.array([-2, -4, -6, -8, -10, -12])
    figure, (axes,) = panels()
    errors = []
    for length, style in ((2**11 // lab.shrink, "^-"), (2**17 // lab.shrink, "s-")):
        errors.append([worst(lab.map(stream, filter_length=length, tolerance=t), lab.cmb) for t in tolerances])
        axes.loglog(tolerances, errors[-1], style, label=f"filter length {length}")
    rounded = stream.with_chunks(lambda chunk: replace(chunk, signal=chunk.signal[:].astype(np.float32)))
    floor = [worst(lab.map(rounded, tolerance=t), lab.cmb) for t in tolerances[2:5]]
    axes.loglog(tolerances[2:5], floor, "o:", label="data in single precision")
    axes.set(xlabel="tolerance", ylabel="largest error / largest input")
    axes.legend()
    worse = np.max(errors, axis=0)
    lab.claim(
        "6. The error falls with the tolerance, for both filters",
        "down to 1e-8",
        f"{worse[0]:.0e} at 1e-2, {worse[3]:.0e} at 1e-8",
        bool(np.all(np.diff(errors)[:, :3] < 0)),
    )
    lab.claim(
        "6. Below 1e-8 the error saturates",
        "yes",
        f"{worse[3]:.0e} at 1e-8, {worse[-1]:.0e} at 1e-12",
        worse[-1] > 0.1 * worse[3],
        f"We work in double precision. With the data rounded to single, the error does stop, at {floor[-1]:.0e}.",
    )
    return figure


def balloon(lab: Lab) -> Figure:
    preset = read_yaml(presets()["boomerang"])["simulation"]
    nside = 4 * lab.nside
    truth = lab.sky(nside=nside, fwhm_arcmin=10 * lab.shrink, frame="equatorial")
    survey = {key: value for key, value in preset.items() if key != "sky"} | {"sample_rate_hz": 60 / lab.shrink}
    options = {"nside": nside, "filter_length": 2**17 // lab.shrink}
    clean, noisy = (lab.map(lab.stream(content, truth, **survey), **options) for content in ("signal", "sum"))
    figure, axes = panels(1, 2, (5, 5))
    show_map(axes[0], intensity(noisy.sky), "signal and noise", "uK")
    show_map(axes[1], error(noisy, truth), "less the input", "uK")
    typical = np.nanstd(error(clean, truth)) / np.nanstd(intensity(clean.sky))
    pixels, largest = len(clean.sky.pixels) * lab.shrink**2, worst(clean, truth)
    lab.claim(
        "12. Pixels of the balloon's map, which the width of our sweep sets",
        "about 6e5",
        f"{pixels:.1e}",
        5e5 < pixels < 7e5,
    )
    lab.claim(
        "12. Its signal is recovered at tolerance 1e-6",
        "to 1e-5",
        f"largest error {largest:.1e} of the peak, rms {typical:.1e}",
        largest <= 1e-5,
        "The stopping rule weighs pixels by their hits, so the thinly seen edge of this scan converges last.",
    )
    return figure


def subpixel(lab: Lab) -> Figure:
    """The reference is the fine sky averaged over each of the map's pixels."""
    fine = lab.sky(nside=4 * lab.nside)
    truth, stream = resampled(fine, lab.nside, None)[0], lab.stream("signal", fine)
    figure, axes = panels(1, 3, (5, 4))
    maps = {"binned": lab.map(stream, method="binned"), "GLS": lab.map(stream)}
    maps["GLS, bilinear"] = lab.map(stream, pointing="bilinear")
    losses = {}
    for name, result in maps.items():
        output = intensity(result.sky)
        reference = lab.spectrum(np.where(np.isnan(output), np.nan, truth))
        losses[name] = 100 * (1 - lab.spectrum(output) / reference)
        axes[0].semilogx(lab.ell, losses[name], label=name)
    axes[0].set(xlabel=ELL, ylabel="power lost [%]")
    axes[0].legend()
    residuals = {name: error(maps[name], SkyMap.from_array(truth)) for name in ("GLS", "GLS, bilinear")}
    limit = 3 * float(np.nanstd(residuals["GLS"]))
    for panel, (name, values) in zip(axes[1:], residuals.items(), strict=True):
        show_map(panel, values, f"{name}, less the sky's pixel means", "uK", limit)
    ours = "; ".join(
        f"{name}: {loss[:9].mean():.2f}% at l <= 10, {loss[lab.high].mean():.2f}% at high l"
        for name, loss in losses.items()
    )
    lab.claim(
        "14. Power lost to structure within pixels",
        "not studied",
        ours,
        None,
        "The paper's sky has the pixels of its map. Steeper noise loses far more under its pointing.",
    )
    return figure
