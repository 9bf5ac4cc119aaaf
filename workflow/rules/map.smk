rule map:
    """Solve for the map. The checkpoint is no declared output, or Snakemake would wipe it before a retry."""
    input:
        streams=plan.streams,
        noise=plan.noise,
        named=settings.files_read("map."),
    output:
        map=result("map.fits"),
        record=result("map.json"),
    log:
        logged("map.log"),
    benchmark:
        logged("map.benchmark.tsv")
    conda:
        ENVIRONMENT
    threads: jobs.threads
    resources:
        **jobs.resources(parallel=True, solves=1),
    params:
        skyloom=jobs.command,
        options=verbatim(plan.map_options("map")),
        limits=plan.limits("checkpoint_seconds"),
    shell:
        "{params.skyloom} map {params.options:q} {params.limits:q} --threads {threads} --checkpoint {output.map:q}.checkpoint --output {output.map:q} -- {input.streams:q} 2>&1 | tee -- {log:q}"


use rule map as binned with:
    input:
        streams=plan.streams,
        noise=plan.noise,
    output:
        map=result("binned.fits"),
        record=result("binned.json"),
    log:
        logged("binned.log"),
    benchmark:
        logged("binned.benchmark.tsv")
    params:
        skyloom=jobs.command,
        options=verbatim(plan.map_options("binned")),
        limits=plan.limits("checkpoint_seconds"),


use rule map as split with:
    output:
        map=result("splits/{name}.fits"),
        record=result("splits/{name}.json"),
    log:
        logged("split_{name}.log"),
    benchmark:
        logged("split_{name}.benchmark.tsv")
    wildcard_constraints:
        name="|".join([*(name for pair in PAIRS.values() for name in pair), *settings.split_detectors]),
    params:
        skyloom=jobs.command,
        options=lambda wildcards: plan.map_options(wildcards.name),
        limits=plan.limits("checkpoint_seconds"),


rule difference:
    """Half the difference of two split maps."""
    input:
        split_pair,
    output:
        map=result("splits/difference_{name}.fits"),
        record=result("splits/difference_{name}.json"),
    log:
        logged("difference_{name}.log"),
    benchmark:
        logged("difference_{name}.benchmark.tsv")
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        **jobs.resources(),
    params:
        skyloom=jobs.command,
    shell:
        "{params.skyloom} difference --output {output.map:q} -- {input:q} 2>&1 | tee -- {log:q}"


rule cutout:
    """A flat image with WCS coordinates: of the patch, or of the whole sky if the map is wide."""
    input:
        result("map.fits"),
    output:
        image=result("cutout.fits"),
        record=result("cutout.json"),
    log:
        logged("cutout.log"),
    benchmark:
        logged("cutout.benchmark.tsv")
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        **jobs.resources(),
    params:
        skyloom=jobs.command,
    shell:
        "{params.skyloom} plot flat --output {output.image:q} -- {input:q} 2>&1 | tee -- {log:q}"


rule splits:
    input:
        ALL_SPLIT_MAPS,
