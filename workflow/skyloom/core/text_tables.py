"""Tables of numbers in text, as people and spreadsheets save them."""

import csv
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
from astropy.table import Table

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.files import read_text

_UNIT = re.compile(r"[\[(].*[\])]|deg|rad|s|ms|[umn]?K|-")
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "--"}


def read_text_table(path: Path, what: str, text: str | None = None) -> tuple[dict[str, Array], str]:
    """The columns by name (``col1``, ... without a header), and the text above them.

    Empty cells read as NaN. A column of words is returned as strings.
    """
    lines = [
        (number, line)
        for number, line in enumerate((text or text_of(path, what)).replace("\u2212", "-").split("\n"), 1)
        if line.strip(' \t,;|"')
    ]
    body = [line for _, line in lines if not line.lstrip().startswith("#")]
    separator = _separator(body[len(body) // 2 :][:20])
    rows = [(number, line, _cells(line, separator)) for number, line in lines]
    first = next((i for i, (_, line, cells) in enumerate(rows) if _is_data(line, cells, separator)), None)
    if first is None:
        raise Refusal(f"{path}: holds no rows of numbers; give {what}")
    above = [cells for _, _, cells in rows[:first] if _named(cells) >= _named(rows[first][2])]
    heading = above[-1] if above else None
    names = heading or [f"col{i + 1}" for i in range(len(rows[first][2]))]
    if len(above) > 1 and len(above[-2]) == len(names) and any(_UNIT.fullmatch(cell) for cell in names):
        names = [f"{name} [{unit.strip('[]()')}]" for name, unit in zip(above[-2], names, strict=True)]
    names = names[: max(i + 1 for i, name in enumerate(names) if name)]
    data = [
        (number, _padded(path, number, cells, len(names), separator))
        for number, line, cells in rows[first:]
        if not line.lstrip().startswith("#") and cells != heading
    ]
    if len({name for name in names if name}) < _named(names):
        raise Refusal(f"{path}: the header names a column twice ({', '.join(names)}); rename one")
    # 1,234 is a decimal in some countries and a thousand in others. Only the other cells can tell which.
    commas = [cell for _, cells in data for cell in cells if "," in cell]
    decimal_comma = any(not re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in commas)
    columns = {
        name: _column(path, name, [(n, cells[i]) for n, cells in data], separator, decimal_comma)
        for i, name in enumerate(names)
        if name
    }
    return columns, "\n".join(line for _, line, _ in rows[:first])


def _separator(sample: list[str]) -> str | None:
    for candidate in (";", "|", "\t", ","):
        if sample and 2 * sum(candidate in line.strip() for line in sample) > len(sample):
            return candidate
    return None


def _cells(line: str, separator: str | None) -> list[str]:
    text = line.lstrip().lstrip("#") if line.lstrip().startswith("#") else line
    if separator is None or (separator not in text and text is not line):
        return [cell.strip("\"'") for cell in text.split()]
    cells = (
        next(csv.reader([text], delimiter=separator, skipinitialspace=True)) if '"' in text else text.split(separator)
    )
    return [cell.strip().strip("'") for cell in cells]


def _named(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _number(cell: str, separator: str | None) -> float | None:
    if cell.lower() in _MISSING:
        return np.nan
    if separator != "," and re.fullmatch(r"[-+]?\d*,\d+([eE][-+]?\d+)?", cell):
        cell = cell.replace(",", ".")
    try:
        return float({"true": "1", "false": "0"}.get(cell.lower()) or re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", cell))
    except ValueError:
        return None


def _is_data(line: str, cells: list[str], separator: str | None) -> bool:
    numbers = sum(cell.lower() not in _MISSING and _number(cell, separator) is not None for cell in cells)
    return (
        not line.lstrip().startswith("#")
        and numbers >= 2
        and 2 * numbers >= _named(cells) - sum(cell.lower() in _MISSING for cell in cells)
    )


def _padded(path: Path, number: int, cells: list[str], width: int, separator: str | None) -> list[str]:
    if any(cells[width:]) or (len(cells) < width and separator is None):
        raise Refusal(f"{path}: line {number} has {len(cells)} values, not {width}; complete or remove that line")
    return cells + [""] * (width - len(cells))


def _column(path: Path, name: str, cells: list[tuple[int, str]], separator: str | None, decimal_comma: bool) -> Array:
    with suppress(ValueError):  # plain numbers, the usual case, need none of the care below
        return np.array([float(cell) for _, cell in cells])
    values = [_number(cell, separator) for _, cell in cells]
    wrong = [cells[i] for i, value in enumerate(values) if value is None]
    if 2 * len(wrong) > len(cells):
        return np.array([cell for _, cell in cells])
    if not decimal_comma or any("." in cell for _, cell in cells):
        wrong += [(number, cell) for number, cell in cells if "," in cell]
    if wrong:
        raise Refusal(
            f"{path}: line {wrong[0][0]}, column {name!r}: {wrong[0][1]!r} is not a plain number; "
            "write it like 1234.5, or remove the line"
        )
    return np.array(values, float)


def text_of(path: Path, what: str) -> str:
    return read_text(path, what)


def read_ecsv(path: Path, text: str) -> Table:
    return Table.read(text, format="ascii.ecsv")
