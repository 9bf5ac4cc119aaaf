"""The command that estimates the noise."""

from dataclasses import asdict
from typing import Any

import typer

from skyloom.commands.masks import SourceMask, read_mask
from skyloom.commands.options import with_options
from skyloom.commands.stage import FrameOption, Mask, MaskColumn, MaskFrame, Output, Streams, Threads, stage
from skyloom.core.parallel import log
from skyloom.mapmaking.settings import LIMIT_KEYS, MODEL_KEYS, MapSettings
from skyloom.noise.settings import NoiseSettings

_MOST_LOGGED = 16


@with_options(NoiseSettings)
@with_options(MapSettings, only=(*MODEL_KEYS, *LIMIT_KEYS, "deconvolve_beams"))
def noise(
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
    """Estimate the noise spectrum from the data, and fit it."""
    from skyloom.noise.estimation import estimate_noise
    from skyloom.streams.reader import read_stream

    with stage(context) as run:
        stream = read_stream(streams)
        estimate = estimate_noise(
            stream.in_frame(frame or stream.frame),
            MapSettings.taken_from(options),
            **asdict(NoiseSettings.taken_from(options)),
            mask=read_mask(mask, mask_frame, mask_column),
            source_mask=read_mask(source_mask, source_mask_frame),
            comm=run.team.comm,
            threads=threads,
        )
        run.team.on_root(lambda: estimate.write(output))
        found = estimate.findings
        run.record |= {"unit": estimate.unit, "detectors": {}, "chunks": {}, "dropped": estimate.dropped}
        under_beams = options["deconvolve_beams"] and options["iterations"]
        run.record["pointing"] = "beams" if under_beams else found.pointing if found else "nearest"
        run.record |= {"shared_modes": estimate.shared_modes, "gains": estimate.gains}
        run.record["source_pixels"] = 0 if found is None or found.sources is None else len(found.sources)
        run.record["misfits"] = {name: s.misfit for name, s in estimate.spectra.items() if s.misfit and "/" not in name}
        for name, measured in estimate.spectra.items():
            law = {key: getattr(measured.fit, key) for key in ("net", "knee_hz", "alpha")}
            run.record["chunks" if "/" in name else "detectors"][name] = law
        for name, law in list(run.record["detectors"].items())[:_MOST_LOGGED]:
            if name in run.record["misfits"]:
                log.info("%s: white level %.5g %s sqrt(s)", name, estimate.spectra[name].model.net, estimate.unit)
                continue
            log.info(
                "%s: net %.5g %s sqrt(s), knee %.3g Hz, alpha %.2f",
                name,
                law["net"],
                estimate.unit,
                law["knee_hz"],
                law["alpha"],
            )
