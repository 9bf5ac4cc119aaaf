CROSSED = [result(f"splits/{name}.fits") for name in PAIRS.get(settings.spectrum.cross, ())]
# A batch that stores no maps has to measure them at once, under the mask and the weights of the data.
MEASURED_AT_ONCE = not settings.ensemble.store_maps
WEIGHED_LIKE = (CROSSED or [result("map.fits")]) * (MEASURED_AT_ONCE and settings.spectrum.weights == "auto")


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
        batch=result("ensemble/batches/{first}-{last}.h5"),
        record=result("ensemble/batches/{first}-{last}.json"),
    log:
        logged("batch_{first}-{last}.log"),
    benchmark:
        logged("batch_{first}-{last}.benchmark.tsv")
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
        map=result("map.fits"),
        differences=DIFFERENCES,
        crossed=CROSSED,
        named=settings.files_read("spectrum."),
    output:
        table=report(result("ensemble/bandpowers.ecsv"), caption="../report/bandpowers.rst", category="Tables"),
        nulls=report(result("ensemble/null_tests.ecsv"), caption="../report/null_tests.rst", category="Tables"),
        null_spectra=result("ensemble/null_spectra.ecsv"),
        weights=result("ensemble/weights.fits"),
        record=result("ensemble/bandpowers.json"),
        windows=result("ensemble/bandpowers.windows.h5"),
        sacc=[result("ensemble/bandpowers.sacc.fits")] * settings.ensemble.sacc,
        covariance=result("ensemble/covariance.h5"),
        maps=[result(f"ensemble/{kind}_{name}.fits") for kind in MAP_KINDS for name in ("mean", "variance")],
    log:
        logged("debias.log"),
    benchmark:
        logged("debias.benchmark.tsv")
    conda:
        ENVIRONMENT
    threads: jobs.threads
    resources:
        **jobs.resources(parallel=True, spectra=settings.ensemble.realisations * (len(MAP_KINDS) + len(SPLITS))),
    params:
        skyloom=jobs.command,
        settings=verbatim(plan.debias_settings() + options(difference=DIFFERENCES, cross=CROSSED)),
    shell:
        "{params.skyloom} debias {params.settings:q} --map {input.map:q} --threads {threads} --output {output.table:q} -- {input.batches:q} 2>&1 | tee -- {log:q}"


rule ensemble:
    input:
        rules.debias.output,
