rule plot:
    """Draw one figure."""
    input:
        figure_files,
    output:
        figure=report(
            result("plots/{name}.png"),
            caption="../report/figure.rst",
            category=lambda wildcards: FIGURES[wildcards.name].category,
            labels=lambda wildcards: {"figure": FIGURES[wildcards.name].title},
        ),
    log:
        logged("plot_{name}.log"),
    benchmark:
        logged("plot_{name}.benchmark.tsv")
    wildcard_constraints:
        name="|".join(FIGURES),
    priority: lambda wildcards: 2 * (wildcards.name == "map")
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        **jobs.resources(),
    params:
        skyloom=jobs.command,
        kind=lambda wildcards: FIGURES[wildcards.name].kind,
        title=lambda wildcards: FIGURES[wildcards.name].title,
        caption=lambda wildcards: FIGURES[wildcards.name].caption,
        mask=lambda wildcards: plan.users_files.fingerprint(FIGURES[wildcards.name].files),  # whatever its date
    shell:
        "{params.skyloom} plot {params.kind} --title {params.title:q} --caption {params.caption:q} --output {output.figure:q} -- {input:q} 2>&1 | tee -- {log:q}"


rule summary:
    """The page that the report opens on. It is not also among its files, where Chromium shows no page over 2 MB."""
    input:
        summary_files,
    output:
        page=result("summary.html"),
    log:
        logged("summary.log"),
    benchmark:
        logged("summary.benchmark.tsv")
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        **jobs.resources(),
    params:
        skyloom=jobs.command,
        notices=verbatim(options(notice=plan.all_notices)),
    shell:
        "{params.skyloom} plot summary {params.notices:q} --output {output.page:q} -- {input:q} 2>&1 | tee -- {log:q}"


rule provenance:
    """Join the records of the stages."""
    input:
        stage_records,
    output:
        table=report(
            result("provenance.html"),
            caption="../report/provenance.rst",
            category="Provenance",
            labels={"figure": "Settings of each stage"},
        ),
    log:
        logged("provenance.log"),
    benchmark:
        logged("provenance.benchmark.tsv")
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        **jobs.resources(),
    params:
        skyloom=jobs.command,
    shell:
        "{params.skyloom} provenance --output {output.table:q} -- {input:q} 2>&1 | tee -- {log:q}"
