rule theory:
    """Run CAMB, or read the user's table."""
    input:
        settings.files_read("simulation.sky.cmb"),
    output:
        table=result("theory.ecsv"),
        record=result("theory.json"),
    log:
        logged("theory.log"),
    benchmark:
        logged("theory.benchmark.tsv")
    conda:
        ENVIRONMENT
    threads: jobs.threads
    resources:
        **jobs.resources(),
    params:
        skyloom=jobs.command,
        settings=verbatim(
            plan.settings({"simulation": {"sky": {"nside", "cmb", "cosmology", "table_kind", "table_unit"}}})
        ),
    shell:
        "{params.skyloom} theory {params.settings:q} --output {output.table:q} 2>&1 | tee -- {log:q}"


rule sky:
    """Draw the sky."""
    input:
        theory=THEORY,
        maps=settings.files_read("simulation.sky.maps", "simulation.detectors"),
    output:
        sky=result("sky.fits"),
        record=result("sky.json"),
    log:
        logged("sky.log"),
    benchmark:
        logged("sky.benchmark.tsv")
    conda:
        ENVIRONMENT
    threads: jobs.threads
    resources:
        **jobs.resources(),
    params:
        skyloom=jobs.command,
        settings=verbatim(
            plan.settings({"simulation": {"sky", "seed", "realisation", "scan", *["detectors"] * OWN_BEAMS}})
        ),
    shell:
        "{params.skyloom} sky {params.settings:q} --theory {input.theory:q} --threads {threads} --output {output.sky:q} 2>&1 | tee -- {log:q}"


if plan.simulated:

    rule simulate:
        """Scan the sky and add noise."""
        input:
            **SKY_FILES,
            maps=settings.files_read("simulation.sky.maps") * SMOOTH_SKY,
            beams=settings.files_read("simulation.detectors"),
        output:
            stream=result("tod.h5"),
            record=result("tod.json"),
        log:
            logged("simulate.log"),
        benchmark:
            logged("simulate.benchmark.tsv")
        conda:
            ENVIRONMENT
        threads: jobs.threads
        resources:
            **jobs.resources(parallel=True),
        params:
            skyloom=jobs.command,
            settings=verbatim(plan.survey_settings(with_sky=SMOOTH_SKY or OWN_BEAMS) + options(**SKY_FILES)),
        shell:
            "{params.skyloom} simulate {params.settings:q} --threads {threads} --output {output.stream:q} 2>&1 | tee -- {log:q}"
