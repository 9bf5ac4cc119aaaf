# The figures of a run, in the order in which the summary shows them. Their kinds are in plots/products.py.


class Figure(NamedTuple):
    kind: str
    category: str
    title: str
    files: list[str]
    caption: str
    in_summary: bool = False


def own_figures():
    solved, binned = result("map.fits"), result("binned.fits")
    method = {"gls": "Maximum-likelihood map", "binned": "Binned map", "destripe": "Destriped map"}[settings.map.method]
    yield "map", Figure("map", "Maps", method, [solved], "Unsolved pixels are grey. East is to the left.", True)
    if ENSEMBLE:
        yield from ensemble_figures()
    elif settings.spectrum.mask and settings.spectrum.mask_column is None:  # `plot` would draw the first column
        caption = "The mask of the band powers as it was given, before any taper. Cut sky is grey."
        yield "mask", Figure("mask", "Spectra", "Mask", [settings.spectrum.mask], caption)
    yield "spectrum", Figure(
        "spectrum",
        "Spectra",
        "Band powers, noise included",
        [result("cl.ecsv"), *THEORY * bool(SKY), *INPUT_SPECTRUM],
        "Band powers of the map, corrected for the mask, and for the beam and the pixels if the config says so. "
        "They still hold the noise. An ensemble removes it, and gives errors.",
        not ENSEMBLE,
    )
    caption = "Good samples in each pixel and, with polarisation, how well their angles separate Q and U."
    yield "hits", Figure("hits", "Maps", "Coverage", [solved], caption, True)
    caption = "The weighted mean of the samples in each pixel. It keeps the stripes of the 1/f noise."
    yield "binned", Figure("map", "Maps", "Binned map", [binned], caption)
    if SKY:
        caption = "The solved map less the simulated sky: its noise, and any sub-pixel error."
        yield "residual", Figure("residual", "Maps", "Map less the input sky", [solved, *SKY], caption)
        caption = "The binned map less the simulated sky: the stripes that the solver removes."
        yield "binned_residual", Figure("residual", "Maps", "Binned map less the input sky", [binned, *SKY], caption)
    for name, path in zip(settings.differences, DIFFERENCES):
        caption = "Half the difference of two split maps. The sky cancels; noise and systematics remain."
        yield f"difference_{name}", Figure("map", "Null tests", f"Half-difference: {name}", [path], caption)
    if plan.noise:
        caption = (
            "Each detector's measured noise (points; hollow where they rest on few modes), "
            "and its fitted 1/f law or, if that fails, a smooth curve. "
            "Any modes that detectors share are shown beside them."
        )
        yield "noise", Figure("noise", "Noise", "Noise spectrum", plan.noise, caption, True)
    if OWN_BEAMS or settings.map.deconvolve_beams:
        caption = (
            "Left: each beam at half and a tenth of its peak, with its polariser along x. "
            "Right: each beam's round window, their mean, and the size of the part that is not round."
        )
        yield "beams", Figure("beams", "Maps", "Beams", plan.streams, caption, True)
    if settings.cleaned:
        caption = (
            "Where each detector was flagged, and the strongest events, each about its median. Shading is flagged."
        )
        yield "clean", Figure("clean", "Noise", "What was cleaned", [result("clean.json")], caption, True)
    if settings.calibrated:
        caption = "Each period's gain, and its one-sigma error. That includes the error of the scale which all share."
        yield "gains", Figure("gains", "Instrument", "Gains", [result("calibrated.json")], caption, True)
    if plan.lagged:
        caption = "What each time constant passes, and the slowest detector's samples about a peak."
        yield "time_constants", Figure("time-constants", "Instrument", "Time constants", plan.raw, caption)
    caption = "The solver's relative residual, down to the tolerance."
    yield "convergence", Figure("convergence", "Solver", "Convergence", [result("map.json")], caption)


def ensemble_figures():
    yield "bandpowers", Figure(
        "spectrum",
        "Spectra",
        "Debiased band powers",
        ENSEMBLE + THEORY * ("signal" in MAP_KINDS),
        "Band powers after the ensemble's corrections, with its one-sigma errors. "
        "Compare them with the theory's horizontal bars, which have passed through the same band windows.",
        True,
    )
    folder = result("ensemble")
    if settings.differences:
        caption = "Band powers of each half-difference less the mean of its realisations, over their scatter."
        yield "nulls", Figure("nulls", "Null tests", "Null spectra", [f"{folder}/null_spectra.ecsv"], caption, True)
    caption = (
        "The weight of each pixel in the band powers: the mask, its taper and any inverse variance. Cut sky is grey."
    )
    yield "mask", Figure("mask", "Spectra", "Mask and weights", [f"{folder}/weights.fits"], caption, True)
    caption = "Correlations between the debiased band powers."
    files = [f"{folder}/covariance.h5"]
    yield "correlation", Figure("correlation", "Spectra", "Correlation matrix", files, caption, True)


def variants_figure():
    tables = [variant.band_powers for variant in plan.variants.values()]
    if not next(iter(plan.variants.values())).config.ensemble.realisations:
        caption = "Each variant's band powers. Set ensemble.realisations to remove the noise, and for errors."
        return Figure("variants", "Spectra", "Variants, noise included", tables, caption, True)
    caption = (
        "Above: each variant's debiased band powers with one-sigma errors, set side by side within each band. "
        "Below: those errors."
    )
    return Figure("variants", "Spectra", "Variants", tables, caption, True)


FIGURES = dict(own_figures())
if plan.variants:
    FIGURES["variants"] = variants_figure()
FIGURES["timings"] = Figure(
    "timings", "Provenance", "Cost of each stage", [], "Wall-clock time of each stage, and peak memory over its ranks."
)
# With variants, the config without its changes is run only when one of its own files is asked for.
DRAWN = ["variants", "timings"] if plan.variants else list(FIGURES)


def figure_files(wildcards):
    return stage_records(wildcards) if wildcards.name == "timings" else FIGURES[wildcards.name].files


def summary_files(wildcards):
    figures = [result(f"plots/{name}.png") for name in DRAWN if FIGURES[name].in_summary]
    runs = list(plan.variants.values()) or [plan]
    nulls = [run.result("ensemble/null_tests.ecsv") for run in runs if run.config.ensemble.realisations]
    leading = 1 if plan.variants else 2  # the figures that come before the tables
    tables = [run.band_powers for run in runs] + nulls
    return [*figures[:leading], *tables, *figures[leading:], *stage_records(wildcards)]


def default_targets(wildcards):
    if settings.paper:
        return [result("paper/claims.ecsv")]
    pages = [result("summary.html"), result("provenance.html")]
    return [*pages, *(result(f"plots/{name}.png") for name in DRAWN), *([] if plan.variants else SPLIT_MAPS + CUTOUT)]
