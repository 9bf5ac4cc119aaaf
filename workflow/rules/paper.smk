rule experiment:
    """One of the paper's experiments. It takes all the cores, since some are timed."""
    output:
        claims=f"{RESULTS}/paper/{{name}}.ecsv",
        figure=report(f"{RESULTS}/paper/{{name}}.png", caption="../report/experiment.rst", category="Paper"),
    log:
        f"{LOGS}/paper_{{name}}.log",
    benchmark:
        f"{LOGS}/paper_{{name}}.benchmark.tsv"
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
        [f"{RESULTS}/paper/{name}.ecsv" for name in EXPERIMENTS],
    output:
        claims=report(f"{RESULTS}/paper/claims.ecsv", caption="../report/claims.rst", category="Paper"),
    log:
        f"{LOGS}/paper_claims.log",
    benchmark:
        f"{LOGS}/paper_claims.benchmark.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        **jobs.resources(),
    params:
        skyloom=jobs.command,
    shell:
        "{params.skyloom} paper claims --output {output.claims:q} -- {input:q} 2>&1 | tee -- {log:q}"
