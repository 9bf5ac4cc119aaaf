"""Settings that are each valid, and that one command could follow, but that mislead in a whole workflow."""

from collections.abc import Iterator
from pathlib import Path

from skyloom.config.schema import Config
from skyloom.core.errors import Refusal
from skyloom.core.frames import frame_name

_FINER = 4  # a sky this much finer than the map loses under 5% of its power at l = 2 nside to its own pixels


def reconciled(config: Config, source: str) -> tuple[Config, list[str]]:
    """The config that the workflow follows, and notices for the user."""
    if config.paper:
        return config, []
    for problem in _contradictions(config):
        raise Refusal(f"{source}: {problem}")
    notices, frame = list(_doubts(config)), _frame_of_sky_pixels(config)
    if frame and config.map.frame is None:
        config = config.model_copy(update={"map": config.map.model_copy(update={"frame": frame})})
        notices.append(f"map.frame is taken as {frame}, like the pixels of the simulated sky")
    elif frame and frame != config.map.frame and config.simulation.sky.nside < _FINER * config.map.nside:
        problem = (
            f"the sky has {frame} pixels and the map {config.map.frame} ones, so two pixel windows lower its spectrum; "
            f"set simulation.sky.frame and map.frame alike, or simulation.sky.nside to {_FINER} times map.nside"
        )
        if config.simulation.sky.frame:
            raise Refusal(f"{source}: {problem}")
        notices.append(problem)
    return config, notices


def _scans_pixels(config: Config) -> bool:
    survey = config.simulation
    return not config.input.files and survey.content != "noise" and survey.scans_pixels


def _frame_of_sky_pixels(config: Config) -> str | None:
    """None where it is the scan's, or where no pixels are scanned."""
    sky = config.simulation.sky
    if not _scans_pixels(config):
        return None
    if sky.frame or not sky.maps or sky.maps[0].frame:
        return sky.frame or next((entry.frame for entry in sky.maps), None)
    from skyloom.core.fits_tables import open_fits  # astropy is slow to import

    with open_fits(Path(sky.maps[0].path), "a HEALPix FITS map") as hdus:
        # The table's header counts before the primary one.
        stated = next((hdu.header["COORDSYS"] for hdu in reversed(hdus[:2]) if "COORDSYS" in hdu.header), None)
    try:
        return frame_name(str(stated), sky.maps[0].path)
    except Refusal:
        return None  # `skyloom sky` says how to mend it


def _contradictions(config: Config) -> Iterator[str]:
    survey, ensemble, compute = config.simulation, config.ensemble, config.compute
    if 1 < compute.ranks < (compute.nodes or 1):
        yield "compute.nodes is above compute.ranks; give each node a rank"
    if config.spectrum.pure_b and config.map.stokes != "IQU":
        yield "spectrum.pure_b needs Q and U; set map.stokes to IQU"
    if config.map.deconvolve_beams:
        if not (config.input.files or survey.beams):
            yield "map.deconvolve_beams finds no beams; give simulation.detectors a beam_axis_ratio or beam_fwhm_arcmin"
        if config.spectrum.beam_fwhm_arcmin is not None:
            yield "spectrum.beam_fwhm_arcmin contradicts the beam that map.deconvolve_beams records; set it to null"
        if config.map.source_mask:
            yield "map.deconvolve_beams is not built for map.source_mask; leave that out"
        if (config.map.method, config.map.pointing, config.map.preconditioner) != ("gls", "auto", "auto"):
            yield "map.deconvolve_beams is built only for map.method gls, with map.pointing and map.preconditioner auto"
    if config.input.files or not ensemble.realisations:
        return
    if (survey.content, ensemble.content) in (("signal", "all"), ("signal", "noise"), ("noise", "signal")):
        yield (
            f"simulation.content is {survey.content}, so ensemble.content {ensemble.content} would correct the data "
            f"for what they do not hold; set ensemble.content to {survey.content}"
        )
    if 1 <= survey.realisation <= ensemble.realisations:
        yield (
            "simulation.realisation is one of the ensemble's, so the data would be corrected by themselves; "
            "set it to 0, or above ensemble.realisations"
        )


def _doubts(config: Config) -> Iterator[str]:
    survey, ensemble = config.simulation, config.ensemble
    if _scans_pixels(config) and survey.sky.nside < config.map.nside:
        yield (
            "simulation.sky.nside is below map.nside, so the spectrum is that of the sky's coarse pixels; "
            "raise it to map.nside"
        )
    if ensemble.realisations and ensemble.content == "signal" and (config.input.files or survey.content == "sum"):
        yield "ensemble.content is signal, so band powers keep their noise, and errors and null tests ignore it"
    if config.spectrum.cross and not ensemble.realisations:
        yield "spectrum.cross has no effect on cl.ecsv, and there is no ensemble; set ensemble.realisations"
    if not config.input.files and (keys := config.input.model_dump(exclude_defaults=True)):
        yield f"input.{min(keys)} is set but input.files is empty, so the simulation is mapped; name your files"
    if not config.averaged and (keys := config.average.model_dump(exclude={"enabled"}, exclude_defaults=True)):
        yield f"average.{min(keys)} has no effect, since nothing is averaged; see average.enabled"
    if not config.calibrated and (keys := config.calibrate.model_dump(exclude={"enabled"}, exclude_defaults=True)):
        yield f"calibrate.{min(keys)} has no effect, since nothing is calibrated; see calibrate.enabled"
    if not config.input.files and survey.beams and not config.map.deconvolve_beams:
        yield (
            f"the detectors have beams of their own, but spectra remove a round one of {config.beam_fwhm_arcmin:g} "
            "arcmin; set map.deconvolve_beams to undo theirs"
        )
    if config.noise.mask and config.noise.model == "true":
        yield 'noise.mask has no effect, since noise.model "true" estimates nothing'
