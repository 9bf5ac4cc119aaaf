"""The command that cleans a stream."""

from typing import Any

import typer

from skyloom.commands.options import with_options
from skyloom.commands.stage import FrameOption, Output, Streams, Threads, stage
from skyloom.mapmaking.settings import LIMIT_KEYS, MODEL_KEYS, MapSettings


@with_options(MapSettings, only=(*MODEL_KEYS, *LIMIT_KEYS))
def clean(
    context: typer.Context,
    streams: Streams,
    output: Output,
    frame: FrameOption = None,
    threads: Threads = None,
    **options: Any,
) -> None:
    """Flag spikes and interference. Split at steps, and drop detectors that are stuck, dead or blind to the sky.

    The maps that the data are judged by are rough: they find their own sources, and end after 200 iterations at most.
    """
    from skyloom.cleaning import stage as cleaning
    from skyloom.streams.reader import read_stream
    from skyloom.streams.writer import write_stream

    with stage(context) as run:
        stream, comm = read_stream(streams), run.team.comm
        result = cleaning.clean(stream, MapSettings.taken_from(options), frame=frame, comm=comm, threads=threads)
        write_stream(output, result.stream, comm=comm, threads=threads)
        run.record |= result.report
