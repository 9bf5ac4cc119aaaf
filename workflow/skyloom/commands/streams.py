"""Commands that lead to a stream: theory, sky, simulate, average."""

from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Option

from skyloom.commands.stage import Assignments, ConfigFile, NoiseFile, Output, Preset, Streams, Threads, stage
from skyloom.core.errors import Refusal
from skyloom.core.parallel import log
from skyloom.mapmaking.settings import Stokes

Theory = Annotated[Path | None, Option(help="The output of `skyloom theory`, to save running CAMB again.")]


def theory(
    context: typer.Context,
    output: Output,
    config: ConfigFile = None,
    preset: Preset = None,
    assignments: Assignments = None,
) -> None:
    """Tabulate the CMB spectra that the simulated sky is drawn from."""
    from skyloom.config.loading import load_config
    from skyloom.simulation.sky import sky_theory
    from skyloom.spectra.cosmologies import COSMOLOGIES
    from skyloom.spectra.files import write_theory

    with stage(context) as run:
        settings = load_config(config, preset, assignments or []).simulation.sky
        run.team.on_root(lambda: write_theory(output, sky_theory(settings)))
        run.settings["cmb"] = settings.cmb
        if settings.cmb in COSMOLOGIES:
            run.record["cosmology"] = COSMOLOGIES[settings.cmb] | settings.cosmology.changes


def sky(
    context: typer.Context,
    output: Output,
    config: ConfigFile = None,
    preset: Preset = None,
    assignments: Assignments = None,
    theory: Theory = None,
    threads: Threads = None,
) -> None:
    """Simulate a sky map."""
    from skyloom.config.loading import load_config
    from skyloom.maps.writer import write_map
    from skyloom.simulation.sky import SkyModel
    from skyloom.simulation.survey import scan_frame
    from skyloom.spectra.theory import read_theory

    with stage(context) as run:
        settings = load_config(config, preset, assignments or []).simulation
        model = SkyModel(
            settings.sky,
            settings.seed,
            scan_frame(settings),
            read_theory(theory) if theory else None,
            run.team.threads,
        )
        run.settings["sky"], run.record["seed"] = settings.sky.model_dump(), settings.seed
        beams = [[beam] for beam in settings.beams.values()]
        draw = (
            partial(model.under_beams, beams, nside=settings.sky.nside, frame=model.frame) if beams else model.realise
        )
        run.team.on_root(lambda: write_map(output, draw(settings.realisation), run.settings["sky"] | run.record))


def simulate(
    context: typer.Context,
    output: Output,
    config: ConfigFile = None,
    preset: Preset = None,
    assignments: Assignments = None,
    seed: Annotated[int | None, Option(help="Short for --set simulation.seed=...")] = None,
    realisation: Annotated[int | None, Option(help="Short for --set simulation.realisation=...")] = None,
    content: Annotated[Literal["sum", "signal", "noise"] | None, Option(help="What the stream holds.")] = None,
    sky: Annotated[Path | None, Option(help="A map to scan as it is, in place of the simulated sky.")] = None,
    like: Annotated[list[Path] | None, Option(help="Take pointing, flags and noise models from this stream.")] = None,
    noise: NoiseFile = None,
    theory: Theory = None,
    threads: Threads = None,
) -> None:
    """Simulate a survey, from the config's `simulation` section."""
    from skyloom.config.loading import load_config
    from skyloom.maps.reader import read_map
    from skyloom.noise.result import NoiseEstimate, read_modelled
    from skyloom.simulation.survey import simulated_stream
    from skyloom.streams.writer import write_stream

    with stage(context) as run:
        if noise and not like:
            raise Refusal(f"{noise}: --noise describes the stream given by --like; give both")
        short = {"seed": seed, "realisation": realisation, "content": content}
        changes = [f"simulation.{key}={value}" for key, value in short.items() if value is not None]
        loaded = load_config(config, preset, [*(assignments or []), *changes])
        survey = read_modelled(like, noise) if like else None
        settings = (loaded.with_sky_frame(loaded.map.frame or survey.frame) if survey else loaded).simulation
        spectra = None
        if theory:
            from skyloom.spectra.theory import read_theory  # astropy is slow to import

            spectra = read_theory(theory)
        stream = simulated_stream(settings, read_map(sky) if sky else None, survey, spectra)
        stream = NoiseEstimate.read(noise).as_recorded(stream) if noise else stream
        write_stream(output, stream, single_precision=settings.single_precision, comm=run.team.comm, threads=threads)
        run.settings["simulation"] = settings.model_dump()
        run.record |= {"seed": settings.seed, "realisation": settings.realisation, "samples": stream.samples}


def average(
    context: typer.Context,
    streams: Streams,
    output: Output,
    bins: Annotated[int | None, Option(help="Bins of phase; by default the samples in a turn.")] = None,
    join: Annotated[
        bool, Option("--join", help="Write the circles as one stationary stream, as in the paper.")
    ] = False,
    stokes: Annotated[Stokes | None, Option(help="I drops the polarisation angle.")] = None,
    threads: Threads = None,
) -> None:
    """Average each pointing period into one circle."""
    from skyloom.circles.averaging import Averager, joined_circles
    from skyloom.streams.reader import read_stream
    from skyloom.streams.writer import write_stream

    with stage(context) as run:
        averager = Averager(read_stream(streams), run.team, bins, stokes != "I")
        write_stream(
            output,
            joined_circles(averager.stream) if join else averager.stream,
            comm=run.team.comm,
            threads=threads,
        )
        run.record |= {
            "samples": averager.stream.samples,
            "pointing_scatter_arcmin": averager.scatter_arcmin(),
        }
        log.info("pointing scatters by %.3g arcmin within a bin", run.record["pointing_scatter_arcmin"])
