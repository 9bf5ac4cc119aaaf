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
result, logged = plan.result, plan.logged
ENVIRONMENT = "../../envs/conda.yaml"

# Files come in lists, which are empty where a run does without them: `[path] * False` is `[]`.
SPLITS = sorted({*settings.split_detectors, *(name for pair in settings.differences.values() for name in pair)})
DIFFERENCES = [result(f"splits/difference_{name}.fits") for name in settings.differences]
SPLIT_MAPS = [result(f"splits/{name}.fits") for name in SPLITS] + DIFFERENCES
ALL_SPLIT_MAPS = SPLIT_MAPS + [result(f"splits/difference_{name}.fits") for name in PAIRS]
CUTOUT = [result("cutout.fits")] * settings.map.partial

THEORY = [result("theory.ecsv")]
SKY = [result("sky.fits")] * (plan.simulated and settings.simulation.content != "noise")
INPUT_SPECTRUM = [result("input_cl.ecsv")] * bool(SKY)
OWN_BEAMS = plan.simulated and bool(settings.simulation.beams)
# A smooth sky is evaluated at each sample, and not read from the pixels of sky.fits.
SMOOTH_SKY = bool(SKY) and not settings.simulation.scans_pixels
SKY_FILES = {"theory": THEORY} if SMOOTH_SKY else {"sky": SKY}

ENSEMBLE = [result("ensemble/bandpowers.ecsv")] * bool(settings.ensemble.realisations)
MAP_KINDS = ["noise", "signal", "sum"] if settings.ensemble.content == "all" else [settings.ensemble.content]
ENSEMBLE_FILES = {
    "like": [] if plan.simulated and not settings.cleaned else plan.unaveraged,
    "noise": plan.noise,
    "theory": THEORY * ("signal" in MAP_KINDS),
}

STREAMS_MADE = [result("tod.h5")] * (plan.simulated or plan.imported) + [result("clean.h5")] * settings.cleaned
STREAMS_MADE += [result("calibrated.h5")] * settings.calibrated + [result("circles.h5")] * settings.averaged
# In order: what the map rests on, what the band powers rest on, and the rest. Each has a record beside it.
TO_THE_MAP = THEORY * bool(SKY) + SKY + STREAMS_MADE + plan.noise + [result("map.fits")]
ESSENTIAL = THEORY * bool(ENSEMBLE and "signal" in MAP_KINDS and not SKY) + TO_THE_MAP
ESSENTIAL += [*SPLIT_MAPS, *plan.batches(), plan.band_powers]
FURTHER = [result("binned.fits"), *CUTOUT, *[result("cl.ecsv")] * bool(ENSEMBLE), *INPUT_SPECTRUM]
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
    """Noise and signal are each mapped whole and in every split. A calibration costs about six maps more."""
    realisations = int(wildcards.last) - int(wildcards.first) + 1
    return realisations * (2 * (1 + len(SPLITS)) + 6 * settings.calibrated)


def split_pair(wildcards):
    return [result(f"splits/{name}.fits") for name in (PAIRS | settings.differences)[wildcards.name]]


def link_inputs(wildcards):
    """The record is linked first, since the guard below knows a result by it."""
    path = result(f"variants/{wildcards.file}")
    return [LINKS[path].original, *{LINKS[path].record} - {path}]


def link_target(wildcards):
    """Relative, so that the results can be moved together."""
    path = result(f"variants/{wildcards.file}")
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
