"""Stages' records, as figures and pages read and name them."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from skyloom.core.errors import Refusal, reading
from skyloom.core.records import read_record

Record = dict[str, Any]


def record_of(path: Path) -> Record:
    with reading(path, "a stage's .json record"):
        record = read_record(path)
    if record is None:
        raise Refusal(f"{path}: is not a stage's record; give the .json file that skyloom wrote beside an output")
    return record


def short_names(paths: Sequence[Path]) -> list[str]:
    """Each path from the folder that all share, without its suffix."""
    whole = [path.absolute().with_suffix("") for path in paths]
    shared = os.path.commonpath([path.parent for path in whole]) if whole else ""
    return [str(path.relative_to(shared)) for path in whole]


def named_records(paths: Sequence[Path]) -> list[tuple[str, Record]]:
    return list(zip(short_names(paths), map(record_of, paths), strict=True))


def by_family(records: Iterable[tuple[str, Record]]) -> dict[str, list[Record]]:
    groups: dict[str, list[Record]] = {}
    for name, record in records:
        groups.setdefault(family(name), []).append(record)
    return groups


def family(name: str) -> str:
    """One name for all batches of an ensemble, which may be thousands."""
    return re.sub(r"/\d+-\d+$", "", name)
