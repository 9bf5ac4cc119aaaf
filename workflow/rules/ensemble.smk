CROSSED = [f"{RESULTS}/splits/{name}.fits" for name in PAIRS.get(settings.spectrum.cross, ())]
# A batch that stores no maps has to measure them at once, under the mask and the weights of the data.
MEASURED_AT_ONCE = not settings.ensemble.store_maps
WEIGHED_LIKE = (CROSSED or [f"{RESULTS}/map.fits"]) * (MEASURED_AT_ONCE and settings.spectrum.weights == "auto")


rule batch:
    """A batch of realisations, on one set-up."""
    input:
        streams=ENSEMBLE_FILES["like"],
        noise=plan.noise,
        theory=ENSEMBLE_FILES["theory"],
        maps=WEIGHED_LIKE,
        named=settings.files_read(
            "simulation.", "map.", *["calibrate."] * settings.calibrated, *["spectrum."] * MEASURED_AT_ONCE
        ),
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
        **jobs.resources(parallel=True, solves=maps_in_batch, bytes_a_sample=30 * settings.calibrated),
    params:
        skyloom=jobs.command,
        settings=verbatim(plan.batch_settings() + options(**ENSEMBLE_FILES, map=WEIGHED_LIKE)),
        limits=plan.batch_limits(),
        release=skyloom.__version__,  # batches of two releases are not joined
    shell:
        "{params.skyloom} ensemble {params.settings:q} {params.limits:q} --first {wildcards.first} --last {wildcards.last} --threads {threads} --output {output.batch:q} 2>&1 | tee -- {log:q}"


rule debias:
    """The debiased spectrum with its covariance, null tests, and mean and variance maps."""
    input:
        batches=plan.batches(),
        map=f"{RESULTS}/map.fits",
        differences=DIFFERENCES,
        crossed=CROSSED,
        named=settings.files_read("spectrum."),
    output:
        table=report(f"{RESULTS}/ensemble/bandpowers.ecsv", caption="../report/bandpowers.rst", category="Tables"),
        nulls=report(f"{RESULTS}/ensemble/null_tests.ecsv", caption="../report/null_tests.rst", category="Tables"),
        null_spectra=f"{RESULTS}/ensemble/null_spectra.ecsv",
        weights=f"{RESULTS}/ensemble/weights.fits",
        record=f"{RESULTS}/ensemble/bandpowers.json",
        windows=f"{RESULTS}/ensemble/bandpowers.windows.h5",
        sacc=[f"{RESULTS}/ensemble/bandpowers.sacc.fits"] * settings.ensemble.sacc,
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
        **jobs.resources(parallel=True, spectra=settings.ensemble.realisations * (len(KINDS) + len(SPLITS))),
    params:
        skyloom=jobs.command,
        settings=verbatim(plan.debias_settings() + options(difference=DIFFERENCES, cross=CROSSED)),
    shell:
        "{params.skyloom} debias {params.settings:q} --map {input.map:q} --threads {threads} --output {output.table:q} -- {input.batches:q} 2>&1 | tee -- {log:q}"


rule ensemble:
    input:
        rules.debias.output,
