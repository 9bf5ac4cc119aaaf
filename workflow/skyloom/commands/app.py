"""The list of commands. Each imports its stage only when it runs, to keep start-up short."""

from typing import Annotated

import typer

from skyloom import __version__
from skyloom.commands import ensembles, figures, maps, project, streams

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
    ranks: Annotated[int | None, typer.Option(min=1, help="Refuse to run unless MPI joins this many ranks.")] = None,
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """``stage`` reads ``ranks`` from the context."""


app.command(context_settings={"allow_extra_args": True, "ignore_unknown_options": True})(project.run)
app.command()(project.init)
app.command()(project.info)
app.command()(streams.theory)
app.command()(streams.sky)
app.command()(streams.simulate)
app.command("import")(streams.import_files)
app.command()(streams.average)
app.command()(maps.noise)
app.command("map")(maps.make_map)
app.command()(maps.difference)
app.command()(maps.spectrum)
app.command()(ensembles.ensemble)
app.command()(ensembles.debias)
app.command()(figures.plot)
app.command()(figures.provenance)
app.command()(figures.paper)
