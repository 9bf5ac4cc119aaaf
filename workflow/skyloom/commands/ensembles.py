"""Commands for Monte Carlo ensembles: a batch of realisations, and what they tell of the data."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from skyloom.commands.stage import Assignments, ConfigFile, NoiseFile, Output, Preset, Threads, stage
from skyloom.commands.streams import Theory


def ensemble(
    context: typer.Context,
    output: Output,
    first: Annotated[int, Option(min=0, help="The first realisation.")],
    last: Annotated[int, Option(min=0, help="The last one.")],
    like: Annotated[list[Path] | None, Option(help="Take pointing and flags from this stream, not the scan.")] = None,
    noise: NoiseFile = None,
    theory: Theory = None,
    config: ConfigFile = None,
    preset: Preset = None,
    assignments: Assignments = None,
    threads: Threads = None,
) -> None:
    """Simulate, map and analyse a batch of realisations. A rerun keeps those that were finished."""
    from skyloom.config.loading import load_config
    from skyloom.ensembles.batch import run_batch
    from skyloom.ensembles.experiment import Sources

    with stage(context) as run:
        settings = load_config(config, preset, assignments or [])
        run.record["seed"] = settings.simulation.seed
        run.record |= run_batch(settings, Sources(like or [], noise, theory), range(first, last + 1), output, run.team)


def debias(
    context: typer.Context,
    batches: Annotated[list[Path], Argument(help="Outputs of `skyloom ensemble`.")],
    output: Output,
    sky: Annotated[Path, Option("--map", help="The map of the data.")],
    difference: Annotated[list[Path] | None, Option(help="Its difference maps, in the config's order.")] = None,
    config: ConfigFile = None,
    preset: Preset = None,
    assignments: Assignments = None,
    threads: Threads = None,
) -> None:
    """Debiased band powers; beside them their covariance, null tests, and mean and variance maps."""
    from skyloom.config.loading import load_config
    from skyloom.ensembles.summary import summarise

    with stage(context) as run:
        settings = load_config(config, preset, assignments or [])
        run.record |= run.team.on_root(lambda: summarise(settings, batches, sky, difference or [], output, threads))
