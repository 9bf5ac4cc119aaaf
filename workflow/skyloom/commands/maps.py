"""The command that makes a map."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from skyloom.commands.masks import SourceMask, read_mask
from skyloom.commands.options import with_options
from skyloom.commands.stage import FrameOption, MaskFrame, NoiseFile, Output, Streams, Tabulated, Threads, stage
from skyloom.core.errors import Refusal
from skyloom.core.parallel import log
from skyloom.mapmaking.settings import MapSettings
from skyloom.maps.skymap import checked_beam
from skyloom.noise.settings import NoiseChoice
from skyloom.streams.select import select_detectors
from skyloom.streams.splits import Split, select_split


@with_options(MapSettings)
def make_map(
    context: typer.Context,
    streams: Streams,
    output: Output,
    noise: NoiseFile = None,
    tabulated: Tabulated = False,
    noise_model: Annotated[
        NoiseChoice,
        Option(help="Weigh by that estimate's 1/f law (fit) or measured spectrum (table); auto: the law if it fits."),
    ] = "auto",
    frame: FrameOption = None,
    source_mask: SourceMask = None,
    source_mask_frame: MaskFrame = None,
    partial: Annotated[bool, Option("--partial", help="Write only the observed pixels.")] = False,
    detector: Annotated[list[str] | None, Option(help="Use only this detector; may be repeated.")] = None,
    split: Annotated[Split | None, Option(help="Use half of the mission, or every other period.")] = None,
    beam_fwhm_arcmin: Annotated[float | None, Option(help="Record this beam in the header, for `spectrum`.")] = None,
    common_beam: Annotated[
        bool, Option("--common-beam", help="Deconvolve to the mean beam of all detectors, also those left out.")
    ] = False,
    checkpoint: Annotated[Path | None, Option(help="Save the solver's state here, and resume from it.")] = None,
    checkpoint_seconds: Annotated[float, Option(min=0, help="Time between checkpoints.")] = 600,
    threads: Threads = None,
    **options: Any,
) -> None:
    """Solve for the maximum-likelihood map."""
    from skyloom.mapmaking import api
    from skyloom.maps.writer import partial_advice, write_map
    from skyloom.noise.result import read_modelled

    with stage(context) as run:
        settings = MapSettings.taken_from(options)
        beam_arcmin = None if beam_fwhm_arcmin is None else checked_beam(beam_fwhm_arcmin)
        if beam_arcmin is not None and settings.deconvolve_beams:
            raise Refusal("--beam-fwhm-arcmin contradicts --deconvolve-beams, which records its own beam; leave it out")
        whole = read_modelled(streams, noise, "table" if tabulated else noise_model)
        stream = select_detectors(whole, detector or [])
        stream = (select_split(stream, split) if split else stream).in_frame(frame or stream.frame)
        result = api.make_map(
            stream,
            settings,
            source_mask=read_mask(source_mask, source_mask_frame),
            common_beam=whole if common_beam else None,
            checkpoint=checkpoint,
            checkpoint_seconds=checkpoint_seconds,
            comm=run.team.comm,
            threads=threads,
        )
        summary = ("iterations", "converged", "samples", "resumed_from_iteration")
        run.record |= {name: getattr(result, name) for name in summary} | result.details
        provenance = {key: value for key, value in (run.settings | run.record).items() if value not in (None, (), [])}
        sky = replace(result.sky, beam_fwhm_arcmin=beam_arcmin)
        run.team.on_root(lambda: write_map(output, sky, provenance, partial=partial))
        if not partial and run.team.rank == 0 and (advice := partial_advice(sky)):
            log.info("%s: %s", output, advice)
        run.record["residuals"] = result.residuals
        run.record["templates"] = [
            {
                "detector": key[0],
                "template": key[1],
                "amplitude": amplitude,
                "degenerate": key in result.degenerate,
            }
            for key, amplitude in result.amplitudes.items()
        ]
    if checkpoint and result.converged and settings.method != "binned" and run.team.rank == 0:
        checkpoint.unlink(missing_ok=True)
