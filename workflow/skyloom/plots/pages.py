"""What the HTML pages share. Their styles hold inside one element, so that a page can lie within another."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from skyloom.core.files import atomic
from skyloom.plots.records import family

_MOST_STAGES = 4
_STYLE = {
    "": "font:15px/1.45 sans-serif;color:#222;max-width:80em;margin:1.5em auto;padding:0 1.5em",
    "h1": "font-size:1.7em;font-weight:bold;margin:0 0 .3em",
    "h2": "font-size:1.25em;font-weight:bold;margin:1.4em 0 .4em;border-bottom:1px solid #ccc",
    "p": "margin:.5em 0",
    "table": "border-collapse:collapse;margin:.5em 0;width:auto",
    ":is(th,td)": "padding:2px 12px;text-align:left;vertical-align:top",
    "td": "overflow-wrap:anywhere",
    ".numbers :is(th,td)": "text-align:right;white-space:nowrap;border-bottom:1px solid #e4e4e4",
    "details": "overflow-x:auto;margin:.3em 0",
    "summary": "cursor:pointer",
    "figure": "margin:1em 0",
    "img": "max-width:100%;margin:0",
    "figcaption": "color:#555",
    ".warnings": "background:#fff3cd;border-left:4px solid #c80;padding:.6em 1em .6em 2em;overflow-wrap:anywhere",
    "mark": "background:#fdd;font-weight:bold",
}


def write_page(output: Path, title: str, parts: Iterable[str]) -> None:
    style = "".join(f"#skyloom {selector}{{{rules}}}" for selector, rules in _STYLE.items())
    head = f'<!doctype html><meta charset="utf-8"><title>{escape(title)}</title><style>{style}</style>'
    page = [head, f'<div id="skyloom"><h1>{escape(title)}</h1>', *parts, "</div>\n"]
    with atomic(output) as scratch:
        scratch.write_text("\n".join(page), encoding="utf-8", errors="replace")


def warnings_list(records: Iterable[tuple[str, Mapping[str, Any]]]) -> list[str]:
    """Each once, with the stages that gave it."""
    stages: dict[str, dict[str, None]] = {}
    for name, record in records:
        for text in record.get("warnings", ()):
            stages.setdefault(str(text), {})[family(name)] = None
    if not stages:
        return ["<p>No warning was recorded.</p>"]
    items = [f"<li><b>{escape(_some(list(names)))}</b>: {escape(text)}</li>" for text, names in stages.items()]
    return ['<h2>Warnings</h2><ul class="warnings">', *items, "</ul>"]


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_STAGES
    return ", ".join(names[:_MOST_STAGES]) + f" and {more} more" * (more > 0)


def numbers_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The headings are text; the cells are HTML."""
    lines = ["".join(f"<th>{escape(heading)}" for heading in headings)]
    lines += ["".join(f"<td>{cell}" for cell in row) for row in rows]
    return '<table class="numbers">' + "".join(f"\n<tr>{line}" for line in lines) + "</table>"
