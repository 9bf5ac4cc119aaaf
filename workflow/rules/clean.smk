if settings.cleaned:

    rule clean:
        """Flag spikes, interference and steps, and drop detectors that do not see the sky."""
        input:
            plan.raw,
        output:
            stream=result("clean.h5"),
            record=result("clean.json"),
        log:
            logged("clean.log"),
        benchmark:
            logged("clean.benchmark.tsv")
        conda:
            ENVIRONMENT
        threads: jobs.threads
        resources:
            **jobs.resources(parallel=True, solves=3),
        params:
            skyloom=jobs.command,
            options=verbatim(plan.model_options()),
            limits=plan.limits(),
        shell:
            "{params.skyloom} clean {params.options:q} {params.limits:q} --threads {threads} --output {output.stream:q} -- {input:q} 2>&1 | tee -- {log:q}"
