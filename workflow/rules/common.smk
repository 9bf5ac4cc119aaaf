import os
import sys
from contextlib import contextmanager

import skyloom
from skyloom.config.jobs import Jobs
from skyloom.config.plan import Plan, options
from skyloom.config.schema import PAIRS
from skyloom.core.errors import Refusal
from skyloom.paper import EXPERIMENTS


@contextmanager
def refusing():
    """End with the refusal's one line, where Snakemake would print a traceback."""
    try:
        yield
    except (Refusal, OSError) as refusal:
        print(f"skyloom: {refusal}", file=sys.stderr)
        sys.exit(1)


with refusing():
    plan = Plan(config, is_module=workflow.modifier.parent_modifier is not None)
for notice in plan.notices if workflow.is_main_process else ():
    logger.warning(f"skyloom: {notice}")

OTHERS_RULES = {other.name for other in workflow.rules}  # of a workflow that has this one as a module
settings = plan.config
jobs = Jobs(settings, plan.files)
RESULTS, LOGS = plan.results, plan.logs
ENVIRONMENT = "../../envs/conda.yaml"
SPLITS = sorted({*settings.split_detectors, *(name for pair in settings.differences.values() for name in pair)})
DIFFERENCES = [f"{RESULTS}/splits/difference_{name}.fits" for name in settings.differences]
SPLIT_MAPS = [f"{RESULTS}/splits/{name}.fits" for name in SPLITS] + DIFFERENCES
ALL_SPLIT_MAPS = SPLIT_MAPS + [f"{RESULTS}/splits/difference_{name}.fits" for name in PAIRS]
SKY = [f"{RESULTS}/sky.fits"] * (plan.simulated and settings.simulation.content != "noise")
THEORY = [f"{RESULTS}/theory.ecsv"]
# A smooth sky is evaluated at each sample, and not read from the pixels of sky.fits.
SMOOTH_SKY = bool(SKY) and settings.simulation.sky.sampling == "exact"
SKY_FILES = {"theory": THEORY} if SMOOTH_SKY else {"sky": SKY}
ENSEMBLE = [f"{RESULTS}/ensemble/bandpowers.ecsv"] * bool(settings.ensemble.realisations)
KINDS = ["noise", "signal", "sum"] if settings.ensemble.content == "all" else [settings.ensemble.content]
ENSEMBLE_FILES = {
    "like": [] if plan.simulated and not settings.cleaned else plan.unaveraged,
    "noise": plan.noise,
    "theory": THEORY * ("signal" in KINDS),
}
CUTOUT = [f"{RESULTS}/cutout.fits"] * settings.map.partial
RECORDED = ["tod"] * (plan.raw != plan.files) + ["clean"] * settings.cleaned
RECORDED += ["circles"] * settings.averaged + ["noise"] * len(plan.noise)
RECORDS = [f"{RESULTS}/{name}.json" for name in [*RECORDED, "binned", "map", "cl"]]
FURTHER = THEORY * bool(SKY or ENSEMBLE and "signal" in KINDS) + SKY + CUTOUT + SPLIT_MAPS + ENSEMBLE + plan.batches()
FURTHER_RECORDS = [path.rpartition(".")[0] + ".json" for path in FURTHER]

# Each figure's kind, title and files.
FIGURES = {
    "binned": ("map", "Binned map", [f"{RESULTS}/binned.fits"]),
    "map": ("map", f"{settings.map.method.upper()} map", [f"{RESULTS}/map.fits"]),
    "hits": ("hits", "Coverage", [f"{RESULTS}/map.fits"]),
    "convergence": ("convergence", "Convergence", [f"{RESULTS}/map.json"]),
    "spectrum": (
        "spectrum",
        "Band powers, noise included",
        [f"{RESULTS}/cl.ecsv", *([f"{RESULTS}/input_cl.ecsv", *THEORY] if SKY else [])],
    ),
    "timings": ("timings", "Cost of each stage", RECORDS),
}
if SKY:
    FIGURES["residual"] = ("residual", "Map less the input sky", [f"{RESULTS}/map.fits", *SKY])
    FIGURES["binned_residual"] = (
        "residual",
        "Binned map less the input sky",
        [f"{RESULTS}/binned.fits", *SKY],
    )
if settings.cleaned:
    FIGURES["clean"] = ("clean", "What was cleaned", [f"{RESULTS}/clean.json"])
if plan.noise:
    FIGURES["noise"] = ("noise", "Noise spectrum and fit", plan.noise)
if ENSEMBLE:
    FIGURES["bandpowers"] = ("spectrum", "Debiased band powers", ENSEMBLE + THEORY * ("signal" in KINDS))
for name, path in zip(settings.differences, DIFFERENCES):
    FIGURES[f"difference_{name}"] = ("map", f"Half-difference: {name}", [path])


def default_targets(wildcards):
    if settings.paper:
        return [f"{RESULTS}/paper/claims.ecsv"]
    return [*SPLIT_MAPS, *CUTOUT, f"{RESULTS}/provenance.html", *(f"{RESULTS}/plots/{name}.png" for name in FIGURES)]


def verbatim(value):
    """As a function, so that Snakemake does not look for wildcards in the user's text."""
    return lambda wildcards: value


def maps_in_batch(wildcards):
    return (int(wildcards.last) - int(wildcards.first) + 1) * 2 * (1 + len(SPLITS))


def figure_labels(wildcards):
    return {"figure": FIGURES[wildcards.name][1]}


def figure_files(wildcards):
    return FIGURES[wildcards.name][2]


def figure_category(wildcards):
    kind = FIGURES[wildcards.name][0]
    others = {"spectrum": "Spectra", "noise": "Noise", "clean": "Noise", "convergence": "Solver"}
    return (others | {"timings": "Provenance"}).get(kind, "Maps")


def split_pair(wildcards):
    return [f"{RESULTS}/splits/{name}.fits" for name in (PAIRS | settings.differences)[wildcards.name]]


def guard_users_files(defined):
    """Snakemake knows an input only by its date, and wipes whatever lies where an output goes."""
    inputs, outputs = list(defined.input), list(defined.output)

    def fingerprint(wildcards):
        with refusing():
            return plan.users_files.fingerprint(inputs)

    def check_outputs(wildcards):
        paths = [path.apply_wildcards(wildcards) for path in outputs]
        with refusing():
            plan.users_files.check_outputs([str(path) for path in paths])
        # Without its notes in .snakemake, Snakemake would keep a result whatever it was made from.
        workflow.dag.forcefiles.update(
            path for path in paths if os.path.exists(path) and workflow.persistence.metadata(path) is None
        )
        return []

    if outputs:
        defined.set_params(fingerprint=fingerprint)
        defined.set_input(check_outputs)  # as an input, it is called for just the jobs needed, before any starts
