if plan.imported:

    rule import_files:
        """Convert other codes' files into one stream."""
        input:
            plan.files,
        output:
            stream=result("tod.h5"),
            record=result("tod.json"),
        log:
            logged("import.log"),
        benchmark:
            logged("import.benchmark.tsv")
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
