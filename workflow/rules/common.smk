import os
import re
import sys
from contextlib import contextmanager
from typing import NamedTuple

import skyloom
from skyloom.config.jobs import Jobs
from skyloom.config.plan import Plan, options
from skyloom.config.schema import PAIRS
from skyloom.config.sharing import Run, links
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
OWN_BEAMS = plan.simulated and bool(settings.simulation.beams)
SMOOTH_SKY = bool(SKY) and not settings.simulation.scans_pixels
SKY_FILES = {"theory": THEORY} if SMOOTH_SKY else {"sky": SKY}
ENSEMBLE = [f"{RESULTS}/ensemble/bandpowers.ecsv"] * bool(settings.ensemble.realisations)
KINDS = ["noise", "signal", "sum"] if settings.ensemble.content == "all" else [settings.ensemble.content]
ENSEMBLE_FILES = {
    "like": [] if plan.simulated and not settings.cleaned else plan.unaveraged,
    "noise": plan.noise,
    "theory": THEORY * ("signal" in KINDS),
}
CUTOUT = [f"{RESULTS}/cutout.fits"] * settings.map.partial
RECORDED = ["tod"] * (plan.raw != plan.files) + ["clean"] * settings.cleaned + ["calibrated"] * settings.calibrated
RECORDED += ["circles"] * settings.averaged + ["noise"] * len(plan.noise)
INPUT_SPECTRUM = [f"{RESULTS}/input_cl.ecsv"] * bool(SKY)
# In order: what the map rests on, what the band powers rest on, and the rest.
TO_THE_MAP = THEORY * bool(SKY) + SKY + [f"{RESULTS}/{name}.h5" for name in RECORDED] + [f"{RESULTS}/map.fits"]
ESSENTIAL = THEORY * bool(ENSEMBLE and "signal" in KINDS and not SKY) + TO_THE_MAP
ESSENTIAL += [*SPLIT_MAPS, *plan.batches(), plan.band_powers]
FURTHER = [f"{RESULTS}/binned.fits", *CUTOUT, *[f"{RESULTS}/cl.ecsv"] * bool(ENSEMBLE), *INPUT_SPECTRUM]
RECORDS, FURTHER_RECORDS = ([path.rpartition(".")[0] + ".json" for path in paths] for paths in (ESSENTIAL, FURTHER))
VARIANTS = []  # their modules, once variants.smk has been read


def stage_records(wildcards):
    """With variants, a stage that several share counts once."""
    if not VARIANTS:
        return RECORDS + FURTHER_RECORDS
    paths = (path for variant in VARIANTS for path in variant.RECORDS)
    return list(dict.fromkeys(LINKS[path].original if path in LINKS else path for path in paths))


def verbatim(value):
    """As a function, so that Snakemake does not look for wildcards in the user's text."""
    return lambda wildcards: value


def maps_in_batch(wildcards):
    return (int(wildcards.last) - int(wildcards.first) + 1) * (2 * (1 + len(SPLITS)) + 6 * settings.calibrated)


def split_pair(wildcards):
    return [f"{RESULTS}/splits/{name}.fits" for name in (PAIRS | settings.differences)[wildcards.name]]


def link_inputs(wildcards):
    """The record is linked first, since the guard below knows a result by it."""
    path = f"{RESULTS}/variants/{wildcards.file}"
    return [LINKS[path].original, *{LINKS[path].record} - {path}]


def link_target(wildcards):
    """Relative, so that the results can be moved together."""
    path = f"{RESULTS}/variants/{wildcards.file}"
    here, there = (os.path.realpath(os.path.dirname(name)) for name in (path, LINKS[path].original))
    return os.path.relpath(os.path.join(there, os.path.basename(path)), here)


def prefer_links(share):
    guard_users_files(share)
    for name in {link.rule_name for link in LINKS.values()}:
        workflow._ruleorder.add(share.name, name)  # `ruleorder` would add a module's prefix to these names again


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
