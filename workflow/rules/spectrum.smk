rule spectrum:
    """Band powers of the map."""
    input:
        map=f"{RESULTS}/map.fits",
        named=settings.files_read("spectrum."),
    output:
        table=f"{RESULTS}/cl.ecsv",
        record=f"{RESULTS}/cl.json",
        windows=f"{RESULTS}/cl.windows.h5",
    log:
        f"{LOGS}/spectrum.log",
    benchmark:
        f"{LOGS}/spectrum.benchmark.tsv"
    conda:
        ENVIRONMENT
    threads: jobs.threads
    resources:
        **jobs.resources(),
    params:
        skyloom=jobs.command,
        options=verbatim(plan.spectrum_options()),
    shell:
        "{params.skyloom} spectrum {params.options:q} --threads {threads} --output {output.table:q} -- {input.map:q} 2>&1 | tee -- {log:q}"


use rule spectrum as input_spectrum with:
    input:
        map=f"{RESULTS}/sky.fits",
    output:
        table=f"{RESULTS}/input_cl.ecsv",
        record=f"{RESULTS}/input_cl.json",
        windows=f"{RESULTS}/input_cl.windows.h5",
    log:
        f"{LOGS}/input_spectrum.log",
    benchmark:
        f"{LOGS}/input_spectrum.benchmark.tsv"
    params:
        skyloom=jobs.command,
        options=options(
            bin_width=settings.spectrum.bin_width,
            beam_fwhm_arcmin=None if OWN_BEAMS else settings.simulation.sky.fwhm_arcmin,
            pixel_window=True,
        ),
