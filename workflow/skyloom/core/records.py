"""The JSON record beside each output: where it goes, and whose files it vouches for."""

import json
from pathlib import Path
from typing import Any

from skyloom.core.errors import Refusal

RECORD_FORMAT = "skyloom-record"
_HEAD_BYTES = 1 << 16
# How HDF5 files, maps, tables and records say that skyloom wrote them.
_MARKS = (b"skyloom-", b"CREATOR = 'skyloom")


def read_record(path: Path) -> dict[str, Any] | None:
    """None if the file is absent, or is not a record."""
    try:
        content = json.loads(path.read_bytes()) if path.is_file() and is_marked(path) else None
    except (ValueError, RecursionError):
        return None
    if not isinstance(content, dict) or content.get("format") != RECORD_FORMAT:
        return None
    return content if isinstance(content.get("settings"), dict) else None


def is_marked(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError:
        return False
    return any(mark in head for mark in _MARKS)


def record_path(output: Path) -> Path:
    """``<stem>.json``, or ``<name>.json`` where that is another output's record or the user's own file."""
    short, long = _record_names(output)
    for path in (long, short):
        if _describes(path, output):
            return path
    for path in (short, long):
        if not (path.exists() or path.is_symlink()):
            return path
    raise Refusal(f"{output}: its record would replace {short.name} or {long.name}; choose another 'output'")


def has_record(output: Path) -> bool:
    return any(_describes(path, output) for path in _record_names(output))


def owners(path: Path) -> list[Path]:
    """The outputs that ``path`` is, or was written beside, as the records in its folder tell."""
    found = []
    for record in filter(None, map(read_record, path.parent.glob("*.json"))):
        output = path.parent / _output_of(record).name
        # Records of version 1.0.0 list no files, so a shared stem has to do.
        unlisted = "beside" not in record and path.stem == output.stem
        if path.name in (output.name, *record.get("beside", ())) or unlisted:
            found.append(output)
    return found


def _record_names(output: Path) -> tuple[Path, Path]:
    return output.with_suffix(".json"), output.with_name(f"{output.name}.json")


def _output_of(record: dict[str, Any]) -> Path:
    return Path(str(record["settings"].get("output")))


def _describes(path: Path, output: Path) -> bool:
    if (record := read_record(path)) is None:
        return False
    named = _output_of(record)
    renamed_together = named.stem != output.stem and named.suffix == output.suffix and output.exists()
    return named.name == output.name or renamed_together
