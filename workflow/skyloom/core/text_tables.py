"""Tables of numbers in text. NumPy's reader takes each block of lines that it can; the others are read cell by cell."""

import re
import warnings
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, listed, reading
from skyloom.core.parallel import log
from skyloom.core.text_files import TextFile
from skyloom.core.text_layout import Layout, cells_of, find_layout, is_blank, is_comment, number_in

_WORDS = "S40"  # room for a date; nothing else is made of words
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_POINTED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
_SURELY_DECIMAL = re.compile(r"\d,(\d{1,2}|\d{4,})(?!\d)")


@dataclass(frozen=True)
class TextTable:
    """Columns by name (``col1``, ... without a header): floats with NaN for blanks, or bytes for words.

    A column with a cell that cannot be read is among the ``faults``, which matter only if it is used.
    """

    columns: dict[str, Array]
    faults: dict[str, Refusal]
    title: list[str]  # the lines above the first row


def read_text_table(path: Path, what: str, known: Collection[str] = ()) -> TextTable:
    """``known`` are lower-case names that help to tell the header from other lines."""
    with reading(path, what):
        file = TextFile(path)
        blocks = file.blocks()
        _, head = next(blocks, (1, []))
        layout = find_layout(head, known, path, what)
        if file.encoding == "cp1252" and (odd := [n for n in layout.names if re.search(r"[^ -~\xb0\xb2\xb5]", n)]):
            log.warning("%s: is not UTF-8, so %s may be garbled; if so, save it as UTF-8", path, listed(odd))
        rows = _Rows(path, layout)
        for number, lines in chain([(layout.first + 1, head[layout.first :])], blocks):
            rows.add(number, lines)
        return rows.table(head[: layout.first])


def read_ecsv(path: Path, what: str) -> Table | None:
    """None if the file is not ECSV."""
    with reading(path, what):
        file = TextFile(path)
        _, head = next(file.blocks(), (1, [""]))
        if not head[0].startswith("# %ECSV"):
            return None
        body = [i for i, line in enumerate(head) if line.strip() and not is_comment(line)]
        if len(body) > 1000:  # astropy's own reader is slow, but plain columns need only its header
            start = Table.read(head[: body[1] + 1], format="ascii.ecsv")
            if all(isinstance(c, Column) and c.ndim == 1 and c.dtype.kind in "fiub" for c in start.itercols()):
                text = read_text_table(path, what, [name.lower() for name in start.colnames])
                rows = sum(bool(line.strip()) and line[0] != "#" for _, lines in file.blocks() for line in lines) - 1
                is_whole = all(c.dtype.kind == "f" and len(c) == rows for c in text.columns.values())  # no row is blank
                if list(text.columns) == start.colnames and is_whole:
                    return Table(text.columns, units=[c.unit for c in start.itercols()], meta=start.meta, copy=False)
        return Table.read([line for _, lines in file.blocks() for line in lines], format="ascii.ecsv")


def _with_nans(lines: list[str], separator: str | None) -> list[str]:
    """Spell empty cells as NumPy's reader needs them."""
    text, mark = "\n".join(["", *(line for line in lines if not is_blank(line)), ""]), separator or " "
    for blank in ('""', "NA", "") if separator else ('""', "NA"):
        for before, after in ((mark, mark), (mark, mark), (mark, "\n"), ("\n", mark)):  # twice, for neighbours
            text = text.replace(before + blank + after, f"{before}nan{after}")
    return text.split("\n")


class _Rows:
    def __init__(self, path: Path, layout: Layout) -> None:
        self.path, self.layout = path, layout
        # Columns are known by their number, n. Lines are numbered from 1, as in messages.
        self.row = np.dtype([(f"f{n}", _WORDS if words else float) for n, words in enumerate(layout.is_text)])
        self.parts: list[list[Array]] = [[] for _ in layout.names]  # by column: an array for each block
        self.wrong: dict[int, tuple[int, str]] = {}  # by column: the first line and cell that is no number
        # 1,234 is a decimal in some countries and a thousand in others. Only the other cells can tell which.
        self.commas: dict[int, tuple[int, str]] = {}  # likewise, the first that holds a comma
        self.points: set[int] = set()  # the columns with a decimal point
        self.pointed: dict[int, tuple[int, str] | None] = {}  # the first cell like 1.234, or None if any is unlike it
        self.decimal_comma = False

    def add(self, number: int, lines: list[str]) -> None:
        for parts, values in zip(self.parts, self._quickly(number, lines) or self._slowly(number, lines), strict=True):
            parts.append(values)

    def _quickly(self, number: int, lines: list[str]) -> list[Array] | None:
        text, separator = "\n".join(lines), self.layout.separator
        commas = separator != "," and "," in text
        if text.count('"') % 2 or (commas and ("." in text or not _SURELY_DECIMAL.search(text))):
            return None
        plain = text.replace(",", ".").split("\n") if commas else lines
        plain = [line for line in plain if not is_comment(line)] if "#" in text else plain
        rows = self._loaded(plain)
        if rows is None and (rows := self._loaded(_with_nans(plain, separator))) is None:
            return None
        columns = [rows[f"f{n}"].copy() for n in range(len(self.parts))]
        for n, values in enumerate(columns):
            if values.dtype.kind == "f" and np.any(values > np.floor(values)):
                self.commas.setdefault(n, (number, "a decimal comma")) if commas else self.points.add(n)
        self.decimal_comma |= commas
        return [np.strings.strip(values, b" \t'") if values.dtype.kind == "S" else values for values in columns]

    def _loaded(self, lines: list[str]) -> Array | None:
        with suppress(ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a block with no rows
            return np.loadtxt(lines, self.row, comments=None, delimiter=self.layout.separator, quotechar='"', ndmin=1)
        return None

    def _slowly(self, first_number: int, lines: list[str]) -> list[Array]:
        layout, width = self.layout, len(self.parts)
        numbers, rows = [], []
        for number, line in enumerate(lines, first_number):
            if is_blank(line) or ("#" in line and is_comment(line)):
                continue
            cells = cells_of(re.sub(r'\s#\s[^"]*$', "", line) if "#" in line else line, layout.separator)
            if cells == layout.heading:
                continue
            if len(cells) != width:
                if any(cells[width:]) or (len(cells) < width and layout.separator is None):
                    raise Refusal(
                        f"{self.path}: line {number} has {len(cells)} values, not {width}; complete or remove that line"
                    )
                cells = (cells + [""] * width)[:width]
            numbers.append(number)
            rows.append(cells)
        return [self._column(n, [row[n] for row in rows], numbers) for n in range(width)]

    def _column(self, n: int, cells: list[str], numbers: list[int]) -> Array:
        if self.layout.is_text[n]:
            return np.array([cell.encode("ascii", "replace") for cell in cells], _WORDS)
        joined = "".join(cells)
        if "." in joined:
            self.points.add(n)
            pointed = [(number, cell) for number, cell in zip(numbers, cells, strict=True) if "." in cell]
            alike = all(_POINTED_THOUSANDS.fullmatch(cell) for _, cell in pointed)
            self.pointed[n] = self.pointed.get(n, pointed[0]) if alike else None
        if "," in joined:
            commas = [(number, cell) for number, cell in zip(numbers, cells, strict=True) if "," in cell]
            self.commas.setdefault(n, commas[0])
            self.decimal_comma |= any(
                not _THOUSANDS.fullmatch(cell) and number_in(cell) is not None for _, cell in commas
            )
        with suppress(ValueError):
            return np.array(list(map(float, cells)))
        values = list(map(number_in, cells))
        if None in values:
            self.wrong.setdefault(n, (numbers[values.index(None)], cells[values.index(None)]))
        return np.array(values, float)

    def table(self, title: list[str]) -> TextTable:
        doubtful = {n: cell for n, cell in self.commas.items() if n in self.points or not self.decimal_comma}
        doubtful |= {n: cell for n, cell in self.pointed.items() if cell and self.decimal_comma}
        faults = {
            self.layout.names[n]: Refusal(
                f"{self.path}: line {number}, column {self.layout.names[n]!r}: {cell!r:.60} is not a plain number; "
                "write it like 1234.5, or remove the line"
            )
            for n, (number, cell) in (doubtful | self.wrong).items()
        }
        columns = {}
        for name, parts in zip(self.layout.names, self.parts, strict=True):
            if name:
                columns[name] = np.concatenate(parts)
            parts.clear()
        return TextTable(columns, faults, title)
