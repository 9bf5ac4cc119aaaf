"""What all stages share: their options, their ranks, and the record written beside each output."""

import json
import resource
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from skyloom import __version__
from skyloom.commands.launch import world
from skyloom.core.errors import Refusal
from skyloom.core.files import FORMAT_VERSION, atomic
from skyloom.core.frames import Frame
from skyloom.core.parallel import Team, log

Streams = Annotated[list[Path], Argument(help="Stream files, full or averaged.", show_default=False)]
Output = Annotated[Path, Option("--output", "-o", help="The file to write.")]
Threads = Annotated[int | None, Option(min=1, help="Threads of each rank; by default its share of the cores.")]
ConfigFile = Annotated[Path | None, Option("--config", help="A config.yaml to take settings from.")]
Preset = Annotated[str | None, Option(help="A named experiment.")]
Assignments = Annotated[list[str] | None, Option("--set", help="section.key=value, over the config; may be repeated.")]
NoiseFile = Annotated[Path | None, Option(help="A noise estimate, in place of the stream's own model.")]
Tabulated = Annotated[bool, Option(help="Use that estimate's table, not its fit.")]
FrameOption = Annotated[Frame | None, Option(help="Frame of the map; by default the stream's.")]
Mask = Annotated[Path | None, Option(help="A HEALPix mask: 1 keeps, 0 cuts.")]
MaskFrame = Annotated[Frame | None, Option(help="The mask's frame, if its header does not say.")]


@dataclass
class Stage:
    team: Team
    settings: dict[str, Any]
    record: dict[str, Any] = field(default_factory=dict)


@contextmanager
def stage(context: typer.Context) -> Iterator[Stage]:
    """On success, write ``<output stem>.json``."""
    began, settings = time.perf_counter(), dict(context.params)
    output = Path(settings["output"])
    record_path = output.with_suffix(".json")
    _refuse_overwriting(settings, [output, record_path])
    run = Stage(Team(world(context.find_root().params.get("ranks")), settings.get("threads")), settings)
    yield run
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    record: dict[str, Any] = {"stage": context.info_name, "format": "skyloom-record", "format_version": FORMAT_VERSION}
    record |= {"version": __version__, "settings": settings, "seed": None, "ranks": run.team.size}
    record |= {"threads": run.team.threads, "seconds": time.perf_counter() - began}
    record |= {"peak_memory_mb": float(run.team.sum(peak_mb))} | run.record
    run.team.on_root(lambda: write_json(record_path, record))
    log.info("wrote %s in %.1f s", output, record["seconds"])


def write_json(path: Path, content: Any) -> None:
    with atomic(path) as scratch:
        scratch.write_text(json.dumps(content, indent=1, default=str) + "\n")


def _refuse_overwriting(settings: dict[str, Any], written: Sequence[Path]) -> None:
    if written[0] == written[1] or written[0].is_dir():
        raise Refusal(f"{written[0]}: 'output' is a folder or ends in .json, the record's name; choose another name")
    for name in (
        "streams",
        "files",
        "maps",
        "batches",
        "like",
        "noise",
        "sky",
        "theory",
        "mask",
        "config",
        "checkpoint",
    ):
        given = settings.get(name) or ()
        for path in given if isinstance(given, list | tuple) else [given]:
            if any(Path(path).resolve() == target.resolve() for target in written):
                raise Refusal(f"{path}: 'output' would overwrite this input; choose another name")
