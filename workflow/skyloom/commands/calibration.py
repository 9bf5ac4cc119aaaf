"""The command that calibrates a stream."""

from typing import Any

import typer

from skyloom.calibration.settings import CalibrationSettings
from skyloom.commands.masks import SourceMask, read_mask
from skyloom.commands.options import with_options
from skyloom.commands.stage import FrameOption, Mask, MaskColumn, MaskFrame, Output, Streams, Threads, stage
from skyloom.mapmaking.settings import LIMIT_KEYS, MODEL_KEYS, MapSettings


@with_options(CalibrationSettings)
@with_options(MapSettings, only=(*MODEL_KEYS, *LIMIT_KEYS, "tolerance"))
def calibrate(
    context: typer.Context,
    streams: Streams,
    output: Output,
    frame: FrameOption = None,
    mask: Mask = None,
    mask_frame: MaskFrame = None,
    mask_column: MaskColumn = None,
    source_mask: SourceMask = None,
    source_mask_frame: MaskFrame = None,
    threads: Threads = None,
    **options: Any,
) -> None:
    """Calibrate on the solar and orbital dipoles. Each period gets a gain, and both dipoles are taken out."""
    from skyloom.calibration.stage import Calibration
    from skyloom.streams.reader import read_stream
    from skyloom.streams.writer import write_stream

    with stage(context) as run:
        result = Calibration(
            read_stream(streams),
            MapSettings.taken_from(options),
            CalibrationSettings.taken_from(options),
            run.team,
            frame,
            read_mask(mask, mask_frame, mask_column),
            read_mask(source_mask, source_mask_frame),
        ).result()
        write_stream(output, result.stream, comm=run.team.comm, threads=threads)
        run.record |= result.report
