rule map:
    """Solve for the map. The checkpoint is no declared output, or Snakemake would wipe it before a retry."""
    input:
        streams=plan.streams,
        noise=plan.noise,
        named=settings.files_read("map."),
    output:
        map=f"{RESULTS}/map.fits",
        record=f"{RESULTS}/map.json",
    log:
        f"{LOGS}/map.log",
    benchmark:
        f"{LOGS}/map.benchmark.tsv"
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
        map=f"{RESULTS}/binned.fits",
        record=f"{RESULTS}/binned.json",
    log:
        f"{LOGS}/binned.log",
    benchmark:
        f"{LOGS}/binned.benchmark.tsv"
    params:
        skyloom=jobs.command,
        options=verbatim(plan.map_options("binned")),
        limits=plan.limits("checkpoint_seconds"),


use rule map as split with:
    output:
        map=f"{RESULTS}/splits/{{name}}.fits",
        record=f"{RESULTS}/splits/{{name}}.json",
    log:
        f"{LOGS}/split_{{name}}.log",
    benchmark:
        f"{LOGS}/split_{{name}}.benchmark.tsv"
    wildcard_constraints:
        name="|".join(["half1", "half2", "odd", "even", *settings.split_detectors]),
    params:
        skyloom=jobs.command,
        options=lambda wildcards: plan.map_options(wildcards.name),
        limits=plan.limits("checkpoint_seconds"),


rule difference:
    """Half the difference of two split maps."""
    input:
        split_pair,
    output:
        map=f"{RESULTS}/splits/difference_{{name}}.fits",
        record=f"{RESULTS}/splits/difference_{{name}}.json",
    log:
        f"{LOGS}/difference_{{name}}.log",
    benchmark:
        f"{LOGS}/difference_{{name}}.benchmark.tsv"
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
        f"{RESULTS}/map.fits",
    output:
        image=f"{RESULTS}/cutout.fits",
        record=f"{RESULTS}/cutout.json",
    log:
        f"{LOGS}/cutout.log",
    benchmark:
        f"{LOGS}/cutout.benchmark.tsv"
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
