# skyloom: from time-ordered data to maximum-likelihood maps and spectra. Settings are in config.yaml.

from snakemake.utils import min_version

min_version("9.27")


report: "workflow/report/workflow.rst"


include: "workflow/rules/common.smk"
include: "workflow/rules/figures.smk"


jobs.attach(workflow)


rule all:
    input:
        default_targets,


include: "workflow/rules/simulate.smk"
include: "workflow/rules/import.smk"
include: "workflow/rules/clean.smk"
include: "workflow/rules/calibrate.smk"
include: "workflow/rules/average.smk"
include: "workflow/rules/noise.smk"
include: "workflow/rules/map.smk"
include: "workflow/rules/spectrum.smk"
include: "workflow/rules/ensemble.smk"
include: "workflow/rules/plots.smk"
include: "workflow/rules/paper.smk"
include: "workflow/rules/guard.smk"
include: "workflow/rules/variants.smk"
