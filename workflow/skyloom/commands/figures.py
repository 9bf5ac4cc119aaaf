"""Commands that draw: plot, provenance, paper."""

from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from skyloom.commands.stage import Output, Threads, stage
from skyloom.core.custody import announce
from skyloom.plots.products import FIGURES, draw

Kind = Literal[*FIGURES, "flat", "summary"]  # type: ignore[valid-type]


def plot(
    context: typer.Context,
    kind: Annotated[Kind, Argument(help="What to draw.")],
    files: Annotated[list[Path], Argument(help="Its files. residual takes a map and the input sky.")],
    output: Output,
    title: Annotated[str, Option(help="The heading.")] = "",
    caption: Annotated[str, Option(help="Kept in a PNG, and shown under it in a summary.")] = "",
    notice: Annotated[list[str] | None, Option(help="For a summary: a warning that no record holds.")] = None,
) -> None:
    """Draw a result. The kinds clean, gains, convergence and timings read the stages' .json records.

    `variants` compares tables of band powers. `flat` writes a map of any extent as a FITS image. `summary` joins
    records, figures and tables in an HTML page.
    """

    def make() -> None:
        if kind == "summary":
            from skyloom.plots.summary import write_summary

            write_summary(files, output, title, notice or [])
        elif kind == "flat":
            from skyloom.plots.flat import write_flat

            write_flat(files[0], output)
        else:
            draw(kind, files, output, title, caption)

    with stage(context) as run:
        run.team.on_root(make)


def provenance(
    context: typer.Context,
    files: Annotated[list[Path], Argument(help="Stages' .json records.")],
    output: Output,
) -> None:
    """Set out the records of stages as one HTML page."""
    from skyloom.plots.provenance import write_provenance

    with stage(context) as run:
        run.team.on_root(lambda: write_provenance(files, output))


def paper(
    context: typer.Context,
    experiment: Annotated[str, Argument(help="An experiment's name, or `claims` to join their tables.")],
    output: Output,
    files: Annotated[list[Path] | None, Argument(help="For `claims`, the tables.")] = None,
    scale: Annotated[Literal["small", "full"], Option(help="full is the paper's own.")] = "small",
    threads: Threads = None,
) -> None:
    """Redo one experiment of Natoli et al. (2001): a table of claims, and a figure beside it."""
    from skyloom.paper.runner import join_claims, run_experiment

    with stage(context) as run:
        if experiment == "claims":
            join_claims(files or [], output)
        else:
            announce(output.with_suffix(".png"))
            run_experiment(experiment, scale, output, run.team.threads)
