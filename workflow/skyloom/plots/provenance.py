"""The stages' records as a page, with their warnings first."""

import json
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

from skyloom.core.errors import Refusal, reading
from skyloom.core.files import atomic
from skyloom.core.records import read_record

_STYLE = (
    "body{font:14px sans-serif;margin:2em}th,td{padding:2px 12px;text-align:left;vertical-align:top}"
    ".warnings{background:#fff3cd;border-left:4px solid #c80;padding:1em 2em}"
)
_NOT_LISTED = ("assignments", "residuals", "warnings")


def write_provenance(paths: Sequence[Path], output: Path) -> None:
    records = [(path.stem, _entries(path)) for path in paths]
    page = [f'<!doctype html><meta charset="utf-8"><title>Provenance</title><style>{_STYLE}</style>']
    page += _warnings(records)
    for name, entries in records:
        page.append(f"<h2>{escape(name)}</h2><table>")
        for key, value in entries.items():
            if value not in (None, [], {}) and key not in _NOT_LISTED:
                page.append(f"<tr><th>{escape(key)}<td>{escape(json.dumps(value, ensure_ascii=False))}")
        page.append("</table>")
    with atomic(output) as scratch:
        scratch.write_text("\n".join(page), encoding="utf-8", errors="replace")


def _entries(path: Path) -> dict[str, Any]:
    with reading(path, "a stage's .json record"):
        record = read_record(path)
    if record is None:
        raise Refusal(f"{path}: is not a stage's record; give the .json file that skyloom wrote beside an output")
    return record.pop("settings") | record


def _warnings(records: Sequence[tuple[str, dict[str, Any]]]) -> list[str]:
    """Each once, with the stages that gave it."""
    stages: dict[str, list[str]] = {}
    for name, entries in records:
        for text in entries.get("warnings", ()):
            stages.setdefault(str(text), []).append(name)
    if not stages:
        return ["<p>No warning was recorded.</p>"]
    items = [f"<li><b>{escape(', '.join(names))}</b>: {escape(text)}</li>" for text, names in stages.items()]
    return ['<h2>Warnings</h2><ul class="warnings">', *items, "</ul>"]
