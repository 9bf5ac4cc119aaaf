"""What all stages share: their options, their ranks, and the record written beside each output."""

import json
import logging
import os
import resource
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, get_args

import typer
from typer import Argument, Option

from skyloom import __version__
from skyloom.commands.launch import world
from skyloom.core.custody import custody, protect, try_writing
from skyloom.core.errors import Refusal
from skyloom.core.files import FORMAT_VERSION, atomic
from skyloom.core.frames import Frame
from skyloom.core.parallel import Team, log
from skyloom.core.records import RECORD_FORMAT, record_path

_WRITTEN = ("output", "checkpoint")  # every other path that a command takes is guarded as an input

Streams = Annotated[list[Path], Argument(help="Stream files, full or averaged.", show_default=False)]
Output = Annotated[Path, Option("--output", "-o", help="The file to write.")]
Threads = Annotated[
    int | None, Option(min=1, max=4096, help="Threads of each rank; by default its share of the cores.")
]
ConfigFile = Annotated[Path | None, Option("--config", help="A config.yaml to take settings from.")]
Preset = Annotated[str | None, Option(help="A named experiment.")]
Assignments = Annotated[list[str] | None, Option("--set", help="section.key=value, over the config; may be repeated.")]
NoiseFile = Annotated[Path | None, Option(help="A noise estimate, in place of the stream's own model.")]
Tabulated = Annotated[bool, Option(help="The same as --noise-model table.")]
FrameOption = Annotated[Frame | None, Option(help="Frame of the map; by default the stream's.")]
Mask = Annotated[Path | None, Option(help="A HEALPix mask: 1 keeps, 0 cuts.")]
MaskColumn = Annotated[str | None, Option(help="The mask's column; by default the first.")]
MaskFrame = Annotated[Frame | None, Option(help="The mask's frame, if its header does not say.")]


@dataclass
class Stage:
    team: Team
    settings: dict[str, Any]
    record: dict[str, Any] = field(default_factory=dict)


@contextmanager
def stage(context: typer.Context) -> Iterator[Stage]:
    """Try the outputs before the work, guard the inputs during it, and on success write the record."""
    began, settings = time.perf_counter(), dict(context.params)
    outputs, inputs = _files_named(context)
    with _kept_warnings() as warnings, custody(outputs) as keeper:
        run = Stage(Team(world(context.find_root().params.get("ranks")), settings.get("threads")), settings)
        output = outputs[0]
        outputs.append(run.team.on_root(lambda: _try_outputs(outputs)))
        run.team.on_root(lambda: protect(inputs))
        yield run
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        record: dict[str, Any] = {"stage": context.info_name, "format": RECORD_FORMAT, "format_version": FORMAT_VERSION}
        record |= {"version": __version__, "settings": settings, "seed": None, "ranks": run.team.size}
        record |= {"threads": run.team.threads, "seconds": time.perf_counter() - began}
        record |= {"peak_memory_mb": float(run.team.sum(peak_mb))} | run.record
        record["warnings"] = list(dict.fromkeys(text for texts in run.team.gather(warnings) for text in texts))
        for text in [text for text in record["warnings"] if text not in warnings]:
            log.warning("%s", text)  # other ranks print nothing
        record["beside"] = sorted({p.name for p in keeper.written if p.parent == output.parent and p not in outputs})
        run.team.on_root(lambda: write_json(_final_record_path(outputs), record))
    renamed = f", and its record as {outputs[-1].name}" if outputs[-1] != output.with_suffix(".json") else ""
    log.info("wrote %s in %.1f s%s", output, record["seconds"], renamed)


def write_json(path: Path, content: Any) -> None:
    with atomic(path) as scratch:
        scratch.write_text(json.dumps(content, indent=1, default=str) + "\n")


def _files_named(context: typer.Context) -> tuple[list[Path], list[Path]]:
    """The paths that a command writes, its output first, and all its other paths, which it is taken to read."""
    outputs = [Path(context.params[name]) for name in _WRITTEN if context.params.get(name) is not None]
    inputs: list[Path] = []
    for name, annotation in context.command.callback.__annotations__.items():
        if name not in _WRITTEN and _holds_paths(annotation) and (given := context.params.get(name)):
            inputs += map(Path, given if isinstance(given, list | tuple) else [given])
    return outputs, inputs


def _holds_paths(annotation: Any) -> bool:
    return annotation is Path or any(map(_holds_paths, get_args(annotation)))


def _try_outputs(outputs: Sequence[Path]) -> Path:
    """Refuse names and places that cannot be written, and return the record's path."""
    output = outputs[0]
    try_writing(output)
    if output.is_dir() or output.name in ("", "..") or output.suffix == ".json":
        raise Refusal(f"{output}: 'output' is a folder or ends in .json, the record's name; choose another name")
    written = [*outputs, record_path(output)]
    if len({os.path.realpath(path) for path in written}) < len(written):
        raise Refusal(f"{outputs[-1]}: is named for two files, of output, record and checkpoint; choose another name")
    for path in written[1:]:
        try_writing(path)
    return written[-1]


def _final_record_path(outputs: list[Path]) -> Path:
    if outputs[-1].exists():  # perhaps only since this stage began, from one that ran beside it
        outputs[-1] = record_path(outputs[0])
    return outputs[-1]


class _Keeper(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.texts.append(record.getMessage())


@contextmanager
def _kept_warnings() -> Iterator[list[str]]:
    """The warnings logged meanwhile, also on ranks that print none."""
    keeper, level = _Keeper(), log.getEffectiveLevel()
    for handler in log.handlers:
        handler.setLevel(max(handler.level, level))
    log.setLevel(min(level, logging.WARNING))
    log.addHandler(keeper)
    try:
        yield keeper.texts
    finally:
        log.removeHandler(keeper)
        log.setLevel(level)
