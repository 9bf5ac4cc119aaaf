"""Commands that measure maps: difference, spectrum."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from skyloom.commands.stage import Mask, MaskFrame, Output, Threads, stage
from skyloom.core.errors import Refusal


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
