"""Commands that make maps or measure them: noise, map, difference, spectrum."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from skyloom.commands.stage import Mask, MaskFrame, NoiseFile, Output, Streams, Tabulated, Threads, stage
from skyloom.errors import Refusal
from skyloom.frames import Frame
from skyloom.mapmaking.settings import MapSettings, Method, Norm, PreconditionerName, Stokes
from skyloom.parallel import log
from skyloom.streams.select import Split, select_detectors, select_split

Nside = Annotated[int, Option(help="HEALPix resolution.")]
StokesOption = Annotated[Stokes, Option(help="Intensity alone, or with polarisation.")]
FrameOption = Annotated[Frame | None, Option(help="Frame of the map; by default the stream's.")]
Tolerance = Annotated[float, Option(help="Stop when |r| / |b| is this small.")]
MaxIterations = Annotated[int, Option(help="Give up after this many.")]
Unconverged = Annotated[bool, Option("--allow-unconverged", help="Go on even then.")]
FilterLength = Annotated[int | None, Option(help="Samples that the noise filter spans.")]
Series = Annotated[list[str] | None, Option("--template", help="Fit this template of the stream; may be repeated.")]
Harmonics = Annotated[int, Option(help="Fit this many harmonics of the spin phase.")]
AzimuthBins = Annotated[int, Option(help="Fit a signal in this many bins around the horizon.")]
Memory = Annotated[float | None, Option(help="Memory to use on each node; pointing beyond it is streamed.")]


def _map_settings(options: dict[str, Any]) -> MapSettings:
    given = {field.name: options[field.name] for field in fields(MapSettings) if options.get(field.name) is not None}
    return MapSettings(**given)


def noise(
    context: typer.Context,
    streams: Streams,
    output: Output,
    nside: Nside,
    stokes: StokesOption = "I",
    frame: FrameOption = None,
    iterations: Annotated[int, Option(help="Rounds with the GLS map; 0 is the paper's estimate.")] = 3,
    per_chunk: Annotated[bool, Option("--per-chunk", help="Fit each chunk on its own.")] = False,
    mask: Mask = None,
    mask_frame: MaskFrame = None,
    max_iterations: MaxIterations = MapSettings.max_iterations,
    allow_unconverged: Unconverged = False,
    filter_length: FilterLength = None,
    templates: Series = None,
    spin_harmonics: Harmonics = 0,
    azimuth_bins: AzimuthBins = 0,
    memory_gb: Memory = None,
    threads: Threads = None,
) -> None:
    """Estimate the noise spectrum from the data, and fit it."""
    from skyloom.maps.reader import read_map
    from skyloom.noise.estimation import estimate_noise
    from skyloom.streams.reader import read_stream

    with stage(context) as run:
        stream = read_stream(streams)
        estimate = estimate_noise(
            stream.in_frame(frame or stream.frame),
            _map_settings(run.settings),
            iterations=iterations,
            per_chunk=per_chunk,
            mask=read_map(mask, frame=mask_frame) if mask else None,
            comm=run.team.comm,
            threads=threads,
        )
        run.team.on_root(lambda: estimate.write(output))
        run.record |= {"unit": estimate.unit, "detectors": {}, "chunks": {}}
        for name, measured in estimate.spectra.items():
            law = {key: getattr(measured.fit, key) for key in ("net", "knee_hz", "alpha")}
            run.record["chunks" if "/" in name else "detectors"][name] = law
        for name, law in run.record["detectors"].items():
            log.info(
                "%s: net %.5g %s sqrt(s), knee %.3g Hz, alpha %.2f",
                name,
                law["net"],
                estimate.unit,
                law["knee_hz"],
                law["alpha"],
            )


def make_map(
    context: typer.Context,
    streams: Streams,
    output: Output,
    nside: Nside,
    stokes: StokesOption = "I",
    noise: NoiseFile = None,
    tabulated: Tabulated = False,
    method: Annotated[Method, Option(help="destripe fits one offset an averaged circle.")] = "gls",
    frame: FrameOption = None,
    tolerance: Tolerance = MapSettings.tolerance,
    norm: Annotated[Norm, Option(help="The norm of the stopping rule.")] = "l2",
    max_iterations: MaxIterations = MapSettings.max_iterations,
    allow_unconverged: Unconverged = False,
    filter_length: FilterLength = None,
    preconditioner: Annotated[PreconditionerName, Option(help="diagonal is the paper's.")] = "auto",
    min_rcond: Annotated[float, Option(help="IQU pixels conditioned worse stay unsolved.")] = MapSettings.min_rcond,
    templates: Series = None,
    spin_harmonics: Harmonics = 0,
    azimuth_bins: AzimuthBins = 0,
    detector: Annotated[list[str] | None, Option(help="Use only this detector; may be repeated.")] = None,
    split: Annotated[Split | None, Option(help="Use half of the mission, or every other period.")] = None,
    beam_fwhm_arcmin: Annotated[float | None, Option(help="Record this beam in the header, for `spectrum`.")] = None,
    memory_gb: Memory = None,
    checkpoint: Annotated[Path | None, Option(help="Save the solver's state here, and resume from it.")] = None,
    checkpoint_seconds: Annotated[float, Option(min=0, help="Time between checkpoints.")] = 600,
    threads: Threads = None,
) -> None:
    """Make a map."""
    from skyloom.mapmaking.solver import MapMaker
    from skyloom.maps.writer import write_map
    from skyloom.noise.result import read_modelled

    with stage(context) as run:
        settings = _map_settings(run.settings)
        stream = select_detectors(read_modelled(streams, noise, tabulated), detector or [])
        stream = (select_split(stream, split) if split else stream).in_frame(frame or stream.frame)
        result = MapMaker.for_stream(stream, settings, run.team).solve(stream.chunks, checkpoint, checkpoint_seconds)
        summary = ("iterations", "converged", "samples", "resumed_from_iteration")
        run.record |= {name: getattr(result, name) for name in summary} | result.details
        provenance = {key: value for key, value in (run.settings | run.record).items() if value not in (None, (), [])}
        run.team.on_root(lambda: write_map(output, replace(result.sky, beam_fwhm_arcmin=beam_fwhm_arcmin), provenance))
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
    if checkpoint and result.converged and method != "binned" and run.team.rank == 0:
        checkpoint.unlink(missing_ok=True)


def difference(
    context: typer.Context, maps: Annotated[tuple[Path, Path], Argument(help="Two maps.")], output: Output
) -> None:
    """Half the difference of two maps: their noise, without the sky."""
    from skyloom.maps.reader import read_map
    from skyloom.maps.skymap import half_difference
    from skyloom.maps.writer import write_map

    with stage(context) as run:
        run.team.on_root(lambda: write_map(output, half_difference(*map(read_map, maps)), run.settings))


def spectrum(
    context: typer.Context,
    maps: Annotated[list[Path], Argument(help="One map, or two for their cross-spectrum.")],
    output: Output,
    mask: Mask = None,
    mask_frame: MaskFrame = None,
    lmax: Annotated[int | None, Option(help="Highest multipole; by default 2 nside.")] = None,
    bin_width: Annotated[int | None, Option(help="Multipoles in a band.")] = None,
    pseudo: Annotated[bool, Option("--pseudo", help="Do not correct for the mask.")] = False,
    apodise_deg: Annotated[float, Option(min=0, help="Width of the taper at every edge.")] = 0,
    beam_fwhm_arcmin: Annotated[float | None, Option(min=0, help="Remove this Gaussian beam.")] = None,
    pixel_window: Annotated[bool, Option("--pixel-window", help="Remove the pixel window.")] = False,
    threads: Threads = None,
) -> None:
    """Band powers, corrected for the mask, or the pseudo-spectrum."""
    from skyloom.maps.reader import read_map
    from skyloom.spectra.estimator import power_spectrum
    from skyloom.spectra.files import write_spectrum

    with stage(context) as run:
        if len(maps) > 2:
            raise Refusal(f"{maps[2]}: is a third map; give one, or two for a cross-spectrum")
        result = power_spectrum(
            *map(read_map, maps),
            mask=read_map(mask, frame=mask_frame) if mask else None,
            lmax=lmax,
            bin_width=bin_width,
            pseudo=pseudo,
            apodise_deg=apodise_deg,
            beam_fwhm_arcmin=beam_fwhm_arcmin,
            remove_pixel_window=pixel_window,
            threads=threads,
        )
        run.team.on_root(lambda: write_spectrum(output, result))
