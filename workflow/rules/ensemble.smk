rule batch:
    """A batch of realisations, on one set-up."""
    input:
        streams=ENSEMBLE_FILES["like"],
        noise=plan.noise,
        theory=ENSEMBLE_FILES["theory"],
        named=settings.files_read("simulation.", "map.", "spectrum."),
    output:
        batch=f"{RESULTS}/ensemble/batches/{{first}}-{{last}}.h5",
        record=f"{RESULTS}/ensemble/batches/{{first}}-{{last}}.json",
    log:
        f"{LOGS}/batch_{{first}}-{{last}}.log",
    benchmark:
        f"{LOGS}/batch_{{first}}-{{last}}.benchmark.tsv"
    wildcard_constraints:
        first=r"\d+",
        last=r"\d+",
    conda:
        ENVIRONMENT
    threads: jobs.threads
    resources:
        **jobs.resources(parallel=True, solves=maps_in_batch),
    params:
        skyloom=jobs.command,
        settings=verbatim(plan.ensemble_settings(simulation=True) + options(**ENSEMBLE_FILES)),
        limits=plan.limits_as_settings(),
        release=skyloom.__version__,  # batches of two releases are not joined
    shell:
        "{params.skyloom} ensemble {params.settings:q} {params.limits:q} --first {wildcards.first} --last {wildcards.last} --threads {threads} --output {output.batch:q} 2>&1 | tee -- {log:q}"


rule debias:
    """The debiased spectrum with its covariance, null tests, and mean and variance maps."""
    input:
        batches=plan.batches(),
        map=f"{RESULTS}/map.fits",
        differences=DIFFERENCES,
        named=settings.files_read("spectrum."),
    output:
        table=report(f"{RESULTS}/ensemble/bandpowers.ecsv", caption="../report/bandpowers.rst", category="Tables"),
        nulls=report(f"{RESULTS}/ensemble/null_tests.ecsv", caption="../report/null_tests.rst", category="Tables"),
        record=f"{RESULTS}/ensemble/bandpowers.json",
        windows=f"{RESULTS}/ensemble/bandpowers.windows.h5",
        covariance=f"{RESULTS}/ensemble/covariance.h5",
        maps=[f"{RESULTS}/ensemble/{kind}_{name}.fits" for kind in KINDS for name in ("mean", "variance")],
    log:
        f"{LOGS}/debias.log",
    benchmark:
        f"{LOGS}/debias.benchmark.tsv"
    conda:
        ENVIRONMENT
    threads: jobs.threads
    resources:
        **jobs.resources(),
    params:
        skyloom=jobs.command,
        settings=verbatim(plan.ensemble_settings(simulation=False) + options(difference=DIFFERENCES)),
    shell:
        "{params.skyloom} debias {params.settings:q} --map {input.map:q} --threads {threads} --output {output.table:q} -- {input.batches:q} 2>&1 | tee -- {log:q}"


rule ensemble:
    input:
        rules.debias.output,
