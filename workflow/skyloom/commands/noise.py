"""The command that estimates the noise."""

from typing import Any

import typer

from skyloom.commands.options import with_options
from skyloom.commands.stage import FrameOption, Mask, MaskFrame, Output, Streams, Threads, stage
from skyloom.core.parallel import log
from skyloom.mapmaking.settings import LIMIT_KEYS, MODEL_KEYS, MapSettings
from skyloom.noise.settings import NoiseSettings


@with_options(NoiseSettings)
@with_options(MapSettings, only=(*MODEL_KEYS, *LIMIT_KEYS))
def noise(
    context: typer.Context,
    streams: Streams,
    output: Output,
    frame: FrameOption = None,
    mask: Mask = None,
    mask_frame: MaskFrame = None,
    threads: Threads = None,
    **options: Any,
) -> None:
    """Estimate the noise spectrum from the data, and fit it."""
    from skyloom.maps.reader import read_map
    from skyloom.noise.estimation import estimate_noise
    from skyloom.streams.reader import read_stream

    with stage(context) as run:
        stream = read_stream(streams)
        estimate = estimate_noise(
            stream.in_frame(frame or stream.frame),
            MapSettings.taken_from(options),
            iterations=options["iterations"],
            per_chunk=options["per_chunk"],
            mask=read_map(mask, frame=mask_frame) if mask else None,
            comm=run.team.comm,
            threads=threads,
        )
        run.team.on_root(lambda: estimate.write(output))
        run.record |= {"unit": estimate.unit, "detectors": {}, "chunks": {}}
        for name, measured in estimate.spectra.items():
            law = {key: getattr(measured.fit, key) for key in ("net", "knee_hz", "alpha")}
            run.record["chunks" if "/" in name else "detectors"][name] = law
        for name, law in run.record["detectors"].items():
            log.info(
                "%s: net %.5g %s sqrt(s), knee %.3g Hz, alpha %.2f",
                name,
                law["net"],
                estimate.unit,
                law["knee_hz"],
                law["alpha"],
            )
