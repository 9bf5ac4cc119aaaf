if settings.calibrated:

    rule calibrate:
        """Fit the gains against the dipoles, and take out both."""
        input:
            streams=plan.uncalibrated,
            named=settings.files_read("calibrate.", "map."),
        output:
            stream=result("calibrated.h5"),
            record=result("calibrated.json"),
        log:
            logged("calibrate.log"),
        benchmark:
            logged("calibrate.benchmark.tsv")
        conda:
            ENVIRONMENT
        threads: jobs.threads
        resources:
            **jobs.resources(parallel=True, solves=10, bytes_a_sample=20),
        params:
            skyloom=jobs.command,
            options=verbatim(plan.calibrate_options()),
            limits=plan.limits(),
        shell:
            "{params.skyloom} calibrate {params.options:q} {params.limits:q} --threads {threads} --output {output.stream:q} -- {input.streams:q} 2>&1 | tee -- {log:q}"
