rule spectrum:
    """Band powers of the map."""
    input:
        map=result("map.fits"),
        named=settings.files_read("spectrum."),
    output:
        table=result("cl.ecsv"),
        record=result("cl.json"),
        windows=result("cl.windows.h5"),
    log:
        logged("spectrum.log"),
    benchmark:
        logged("spectrum.benchmark.tsv")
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
        map=result("sky.fits"),
    output:
        table=result("input_cl.ecsv"),
        record=result("input_cl.json"),
        windows=result("input_cl.windows.h5"),
    log:
        logged("input_spectrum.log"),
    benchmark:
        logged("input_spectrum.benchmark.tsv")
    params:
        skyloom=jobs.command,
        options=options(
            bin_width=settings.spectrum.bin_width,
            beam_fwhm_arcmin=None if OWN_BEAMS else settings.simulation.sky.fwhm_arcmin,
            pixel_window=True,
        ),
