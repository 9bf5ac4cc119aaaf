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
    maps: Annotated[
        list[Path] | None,
        Option("--map", help="The data's map, or two to cross. Only auto weights without stored maps need it."),
    ] = None,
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
        sources = Sources(like or [], noise, theory)
        run.record |= run_batch(settings, sources, range(first, last + 1), output, run.team, maps or [])


def debias(
    context: typer.Context,
    batches: Annotated[list[Path], Argument(help="Outputs of `skyloom ensemble`.")],
    output: Output,
    sky: Annotated[Path, Option("--map", help="The map of the data.")],
    difference: Annotated[list[Path] | None, Option(help="Its difference maps, in the config's order.")] = None,
    cross: Annotated[list[Path] | None, Option(help="Each of the two split maps that spectrum.cross names.")] = None,
    last: Annotated[int | None, Option(min=0, help="Leave out the realisations after this one.")] = None,
    sacc: Annotated[bool, Option("--sacc", help="Also write <stem>.sacc.fits; needs the extra sacc.")] = False,
    config: ConfigFile = None,
    preset: Preset = None,
    assignments: Assignments = None,
    threads: Threads = None,
) -> None:
    """Debias band powers with an ensemble. Beside them go covariance, null tests, weights, mean and variance maps."""
    from skyloom.config.loading import load_config
    from skyloom.ensembles.summary import DataFiles, summarise

    with stage(context) as run:
        settings = load_config(config, preset, assignments or [])
        files = DataFiles(sky, difference or [], cross or [])
        run.record |= summarise(settings, batches, files, output, run.team, last=last, sacc=sacc)
