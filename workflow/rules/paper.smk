rule experiment:
    """One of the paper's experiments. It takes all the cores, since some are timed."""
    output:
        claims=result("paper/{name}.ecsv"),
        figure=report(result("paper/{name}.png"), caption="../report/experiment.rst", category="Paper"),
    log:
        logged("paper_{name}.log"),
    benchmark:
        logged("paper_{name}.benchmark.tsv")
    wildcard_constraints:
        name="|".join([*EXPERIMENTS, "mission"]),
    conda:
        ENVIRONMENT
    threads: jobs.threads
    resources:
        **jobs.resources(),
    params:
        skyloom=jobs.command,
        scale=settings.paper or "small",
    shell:
        "{params.skyloom} paper {wildcards.name} --scale {params.scale} --threads {threads} --output {output.claims:q} 2>&1 | tee -- {log:q}"


rule claims:
    """Join the experiments' claims into one table."""
    input:
        [result(f"paper/{name}.ecsv") for name in EXPERIMENTS],
    output:
        claims=report(result("paper/claims.ecsv"), caption="../report/claims.rst", category="Paper"),
    log:
        logged("paper_claims.log"),
    benchmark:
        logged("paper_claims.benchmark.tsv")
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        **jobs.resources(),
    params:
        skyloom=jobs.command,
    shell:
        "{params.skyloom} paper claims --output {output.claims:q} -- {input:q} 2>&1 | tee -- {log:q}"
