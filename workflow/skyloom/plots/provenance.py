"""The stages' records as a page, with their warnings first."""

import json
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from skyloom.plots.notation import number_text
from skyloom.plots.pages import warnings_list, write_page
from skyloom.plots.records import by_family, named_records

_NOT_LISTED = ("residuals", "warnings", "events", "examples", "format", "format_version")  # see the figures
_MOST_LETTERS = 2000


def write_provenance(paths: Sequence[Path], output: Path) -> None:
    records = named_records(paths)
    parts = [*warnings_list(records), "<h2>Stages</h2>"]
    for name, jobs in by_family(records).items():
        record, seconds = jobs[0], sum(job["seconds"] for job in jobs)
        heading = f"skyloom {record['version']} {record['stage']}, {number_text(seconds)} s"
        heading += f" in {len(jobs)} jobs, of which this is the first" * (len(jobs) > 1)
        parts.append(f"<details><summary><b>{escape(name)}</b>: {escape(heading)}</summary><table>")
        parts += [f"<tr><th>{escape(key)}<td>{escape(text)}" for key, text in _entries(record)]
        parts.append("</table></details>")
    write_page(output, "Provenance", parts)


def _entries(record: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    entries = record["settings"] | {key: value for key, value in record.items() if key != "settings"}
    for key, value in entries.items():
        if key == "assignments":  # all that an ensemble's record holds of its settings
            yield from ((f"--set {keys}", text) for keys, _, text in (one.partition("=") for one in value or ()))
        elif value not in (None, [], {}) and key not in _NOT_LISTED:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield key, text if len(text) <= _MOST_LETTERS else f"{text[:_MOST_LETTERS]} … (see the .json record)"
