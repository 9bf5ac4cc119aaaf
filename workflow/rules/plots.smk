rule plot:
    """Draw one figure."""
    input:
        figure_files,
    output:
        figure=report(
            f"{RESULTS}/plots/{{name}}.png",
            caption="../report/figure.rst",
            category=figure_category,
            labels=figure_labels,
        ),
    log:
        f"{LOGS}/plot_{{name}}.log",
    benchmark:
        f"{LOGS}/plot_{{name}}.benchmark.tsv"
    wildcard_constraints:
        name="|".join(FIGURES),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        **jobs.resources(),
    params:
        skyloom=jobs.command,
        kind=lambda wildcards: FIGURES[wildcards.name][0],
        title=lambda wildcards: FIGURES[wildcards.name][1],
    shell:
        "{params.skyloom} plot {params.kind} --title {params.title:q} --output {output.figure:q} -- {input:q} 2>&1 | tee -- {log:q}"


rule provenance:
    """Join the records of the stages."""
    input:
        RECORDS + FURTHER_RECORDS,
    output:
        table=report(
            f"{RESULTS}/provenance.html",
            caption="../report/provenance.rst",
            category="Provenance",
            labels={"figure": "Settings of each stage"},
        ),
    log:
        f"{LOGS}/provenance.log",
    benchmark:
        f"{LOGS}/provenance.benchmark.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        **jobs.resources(),
    params:
        skyloom=jobs.command,
    shell:
        "{params.skyloom} provenance --output {output.table:q} -- {input:q} 2>&1 | tee -- {log:q}"
