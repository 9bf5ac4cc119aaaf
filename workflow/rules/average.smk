# Circles from an earlier run can themselves be the input.
if settings.averaged or not plan.users_files.include(result("circles.h5")):

    rule average:
        """Average each pointing period into one circle."""
        input:
            plan.unaveraged,
        output:
            circles=result("circles.h5"),
            record=result("circles.json"),
        log:
            logged("average.log"),
        benchmark:
            logged("average.benchmark.tsv")
        conda:
            ENVIRONMENT
        threads: jobs.threads
        resources:
            **jobs.resources(parallel=True),
        params:
            skyloom=jobs.command,
            options=verbatim(plan.average_options()),
        shell:
            "{params.skyloom} average {params.options:q} --threads {threads} --output {output.circles:q} -- {input:q} 2>&1 | tee -- {log:q}"
