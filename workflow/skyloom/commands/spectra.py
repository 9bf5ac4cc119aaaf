"""Commands that measure maps: difference, cutout, spectrum."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from skyloom.commands.stage import Mask, MaskColumn, MaskFrame, Output, Threads, stage
from skyloom.core.errors import Refusal
from skyloom.core.frames import Frame
from skyloom.spectra.settings import Weights

MapColumn = Annotated[str | None, Option(help="The map's column, or three as I,Q,U; by default found by name.")]


def difference(
    context: typer.Context,
    maps: Annotated[tuple[Path, Path], Argument(help="Two maps.")],
    output: Output,
    column: MapColumn = None,
) -> None:
    """Half the difference of two maps: their noise, without the sky."""
    from skyloom.maps.reader import read_map
    from skyloom.maps.skymap import half_difference
    from skyloom.maps.writer import write_map

    with stage(context) as run:
        null = half_difference(*(read_map(path, column=column) for path in maps))
        run.team.on_root(lambda: write_map(output, null, run.settings, partial=null.partial))


def cutout(
    context: typer.Context,
    maps: Annotated[Path, Argument(metavar="MAP", help="A HEALPix map.")],
    output: Output,
    centre_deg: Annotated[
        tuple[float, float] | None, Option(help="Longitude and latitude in the map's frame; by default the patch's.")
    ] = None,
    size_deg: Annotated[float | None, Option(help="Width and height; by default they fit the patch.")] = None,
    pixel_arcmin: Annotated[float | None, Option(help="By default a third of the map's pixel.")] = None,
    frame: Annotated[Frame | None, Option(help="The map's frame, if its header does not say.")] = None,
    column: MapColumn = None,
) -> None:
    """A flat image of a patch, with WCS coordinates."""
    from skyloom.maps import images
    from skyloom.maps.reader import read_map

    with stage(context) as run:
        sky = read_map(maps, frame=frame, column=column)
        image = images.cutout(sky, centre_deg=centre_deg, size_deg=size_deg, pixel_arcmin=pixel_arcmin)
        run.team.on_root(lambda: images.write_image(output, image))


def spectrum(
    context: typer.Context,
    maps: Annotated[list[Path], Argument(help="One map, or two for their cross-spectrum.")],
    output: Output,
    mask: Mask = None,
    mask_frame: MaskFrame = None,
    mask_column: MaskColumn = None,
    column: MapColumn = None,
    lmax: Annotated[int | None, Option(help="Highest multipole; by default 2 nside.")] = None,
    bin_width: Annotated[int | None, Option(help="Multipoles in a band.")] = None,
    pseudo: Annotated[bool, Option("--pseudo", help="Do not correct for the mask.")] = False,
    apodise_deg: Annotated[float, Option(min=0, help="Width of the taper at every edge.")] = 0,
    weights: Annotated[
        Weights, Option(help="Of the pixels, from the map's covariance; auto suits its signal-to-noise.")
    ] = "uniform",
    pure_b: Annotated[bool, Option("--pure-b", help="Keep E modes out of B; needs tapered edges.")] = False,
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
            *(read_map(path, column=column) for path in maps),
            mask=read_map(mask, frame=mask_frame, column=mask_column) if mask else None,
            lmax=lmax,
            bin_width=bin_width,
            pseudo=pseudo,
            apodise_deg=apodise_deg,
            weights=weights,
            pure_b=pure_b,
            beam_fwhm_arcmin=beam_fwhm_arcmin,
            remove_pixel_window=pixel_window,
            threads=threads,
        )
        run.team.on_root(lambda: write_spectrum(output, result))
