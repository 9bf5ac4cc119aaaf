rule noise:
    """Estimate the noise spectrum and fit it."""
    input:
        streams=plan.streams,
        named=settings.files_read("noise.", "map."),
    output:
        noise=result("noise.h5"),
        record=result("noise.json"),
    log:
        logged("noise.log"),
    benchmark:
        logged("noise.benchmark.tsv")
    conda:
        ENVIRONMENT
    threads: jobs.threads
    resources:
        **jobs.resources(parallel=True, solves=2 * settings.noise.iterations + 1),
    params:
        skyloom=jobs.command,
        options=verbatim(plan.noise_options()),
        limits=plan.limits(),
    shell:
        "{params.skyloom} noise {params.options:q} {params.limits:q} --threads {threads} --output {output.noise:q} -- {input.streams:q} 2>&1 | tee -- {log:q}"
