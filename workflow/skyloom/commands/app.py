"""The list of commands. Each imports its stage only when it runs, to keep start-up short."""

import sys
from collections.abc import Callable
from typing import Annotated

import typer

from skyloom import __version__
from skyloom.commands import (
    calibration,
    cleaning,
    ensembles,
    figures,
    importing,
    maps,
    noise,
    project,
    spectra,
    streams,
)

app = typer.Typer(
    help="Maximum-likelihood sky maps and power spectra from CMB time-ordered data.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    ranks: Annotated[
        int | None, typer.Option(min=1, help="Refuse to run unless MPI joins this many ranks. 1 runs without MPI.")
    ] = None,
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """``stage`` reads ``ranks`` from the context."""


COMMANDS: dict[str, Callable[..., None]] = {
    "run": project.run,
    "init": project.init,
    "info": project.info,
    "theory": streams.theory,
    "sky": streams.sky,
    "simulate": streams.simulate,
    "import": importing.import_files,
    "clean": cleaning.clean,
    "calibrate": calibration.calibrate,
    "average": streams.average,
    "noise": noise.noise,
    "map": maps.make_map,
    "difference": spectra.difference,
    "cutout": spectra.cutout,
    "spectrum": spectra.spectrum,
    "ensemble": ensembles.ensemble,
    "debias": ensembles.debias,
    "plot": figures.plot,
    "provenance": figures.provenance,
    "paper": figures.paper,
}


def run_command() -> None:
    """Declares only the command that is named, if one is: each costs start-up time."""
    for name in COMMANDS.keys() & sys.argv[1:2] or COMMANDS:
        passes_on = name == "run"
        options = {"allow_extra_args": passes_on, "ignore_unknown_options": passes_on}
        app.command(name, context_settings=options)(COMMANDS[name])
    app()
