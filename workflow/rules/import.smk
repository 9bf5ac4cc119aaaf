if not plan.simulated and plan.raw != plan.files:

    rule import_files:
        """Convert other codes' files into one stream."""
        input:
            plan.files,
        output:
            stream=f"{RESULTS}/tod.h5",
            record=f"{RESULTS}/tod.json",
        log:
            f"{LOGS}/import.log",
        benchmark:
            f"{LOGS}/import.benchmark.tsv"
        conda:
            ENVIRONMENT
        threads: jobs.threads
        resources:
            **jobs.resources(parallel=True),
        params:
            skyloom=jobs.command,
            settings=verbatim(plan.settings({"input"}, {"input": {"files"}})),
        shell:
            "{params.skyloom} import {params.settings:q} --threads {threads} --output {output.stream:q} -- {input:q} 2>&1 | tee -- {log:q}"
