"""The stages' records as a page."""

import json
from collections.abc import Sequence
from html import escape
from pathlib import Path

from skyloom.core.errors import reading
from skyloom.core.files import atomic

_STYLE = "body{font:14px sans-serif;margin:2em}th,td{padding:2px 12px;text-align:left;vertical-align:top}"


def write_provenance(records: Sequence[Path], output: Path) -> None:
    page = [f'<!doctype html><meta charset="utf-8"><title>Provenance</title><style>{_STYLE}</style>']
    for path in records:
        with reading(path, "a stage's .json record"):
            record = json.loads(path.read_text())
            entries = record.pop("settings") | record
        page.append(f"<h2>{escape(path.stem)}</h2><table>")
        for key, value in entries.items():
            if value not in (None, [], {}) and key not in ("assignments", "residuals"):
                page.append(f"<tr><th>{escape(key)}<td>{escape(json.dumps(value, ensure_ascii=False))}")
        page.append("</table>")
    with atomic(output) as scratch:
        scratch.write_text("\n".join(page), encoding="utf-8")
