"""The command that converts other codes' files."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from skyloom.commands.stage import Assignments, ConfigFile, Output, Threads, stage
from skyloom.core.errors import Refusal
from skyloom.core.frames import Frame
from skyloom.core.parallel import log


def import_files(
    context: typer.Context,
    files: Annotated[list[Path], Argument(help="TOAST, litebird_sim or Planck files, or tables.")],
    output: Output,
    format: Annotated[
        str | None, Option(help="toast, litebird, planck-lfi, planck-hfi or table; by default, recognised.")
    ] = None,
    frame: Annotated[Frame | None, Option(help="Frame of the pointing, where the files do not record it.")] = None,
    unit: Annotated[str | None, Option(help="Unit of the signal, where the files do not record it.")] = None,
    ignore_flags: Annotated[bool, Option("--ignore-flags", help="Keep flagged samples.")] = False,
    flag_mask: Annotated[int | None, Option(help="The bits of a detector's flags that mark bad samples.")] = None,
    column: Annotated[list[str] | None, Option(help="ROLE=NAME, such as signal=Ch0,Ch1; once a role.")] = None,
    template: Annotated[list[str] | None, Option(help="A table column to keep as a template.")] = None,
    hdu: Annotated[str | None, Option(help="Name or number of the FITS table.")] = None,
    angle_unit: Annotated[str | None, Option(help="deg or rad, if the table does not say.")] = None,
    time_unit: Annotated[str | None, Option(help="s, ms or day, if the table does not say.")] = None,
    sample_rate_hz: Annotated[float | None, Option(help="For a table without times.")] = None,
    iau: Annotated[bool, Option("--iau", help="The polarisation angle follows the IAU convention.")] = False,
    config: ConfigFile = None,
    assignments: Assignments = None,
    threads: Threads = None,
) -> None:
    """Convert other codes' files into one stream. Options override the config's `input` section."""
    from skyloom.config.loading import load_config, validated
    from skyloom.streams.importers.registry import import_stream
    from skyloom.streams.importers.settings import Input
    from skyloom.streams.writer import write_stream

    with stage(context) as run:
        options, configured = run.settings | {"templates": template}, load_config(config, None, assignments or []).input
        options["columns"] = configured.columns | _columns_by_role(column or [], files[0])
        given = {key: options[key] for key in Input.model_fields if key != "files" and _is_set(options.get(key))}
        settings = validated({"input": configured.model_dump() | given}, "options").input
        stream = import_stream(files, settings)
        write_stream(output, stream, comm=run.team.comm, threads=threads)
        log.info(
            "found %d detector(s) with %d chunk(s) and %d samples in all; %s, in %s",
            len(stream.detectors),
            len(stream.chunks),
            stream.samples,
            stream.frame,
            stream.unit,
        )
        run.record |= {"samples": stream.samples, "detectors": stream.detectors}


def _columns_by_role(pairs: list[str], path: Path) -> dict[str, str]:
    columns: dict[str, str] = {}
    for role, equals, name in (pair.partition("=") for pair in pairs):
        if not equals:
            raise Refusal(f"{path}: --column takes ROLE=NAME; write it like --column signal=Ch0")
        if columns.setdefault(role, name) != name:
            raise Refusal(
                f"{path}: --column gives the role {role!r} twice; write {role}=A,B for two detectors, "
                "or flags=A+B for two columns of flags"
            )
    return columns


def _is_set(option: object) -> bool:
    """An option left at its default yields to the config. A zero does not."""
    return option is not False and option not in (None, "", [], (), {})
