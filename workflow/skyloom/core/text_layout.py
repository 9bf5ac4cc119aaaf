"""Find the separator, the header and the first row of a text table, as people and spreadsheets save them."""

import csv
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice

from skyloom.core.errors import Refusal, listed
from skyloom.core.units import name_and_unit

_MOST_COLUMNS = 10_000
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])(?=[\s,;|]|$)")
_SAMPLED_LINES = 5000
_UNIT = re.compile(
    r"[\[(].*[\])]|(?i:deg(rees?)?|rad(ians?)?|arcmin|arcsec|[mun]?s|sec(onds)?|min|h|hours?|d|days?|m?jd|counts|adu)"
    r"|[umn\u00b5]?(K(_CMB|_RJ|\^?2)?|V|Jy)|-+"
)
_WORD = re.compile(r'"[^"]*"|[^\s\[(]+(?:\s*[\[(][^\])]*[\])]\S*)?|[\[(][^\])]*[\])]|\S+')
_COMMA_NUMBER = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Layout:
    separator: str | None  # None for any white space
    names: list[str]  # empty for a column that has none
    heading: list[str]  # the header's cells, since files that were joined repeat them
    first: int  # the index of the first line of data
    is_text: list[bool]


@dataclass(frozen=True)
class _TitleLine:
    """A line above the data, which may be the header."""

    number: int  # from 0
    cells: list[str]
    known: int  # how many of its cells are known names


def is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(line.lstrip())


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"')


def cells_of(line: str, separator: str | None) -> list[str]:
    if '"' in line:
        line = line.replace("\t", " ").strip() if separator is None else line
        cells = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip().strip("'") for cell in cells]


def number_in(cell: str) -> float | None:
    """NaN for a blank, None for a word. Takes decimal commas, Fortran's exponents, true and false."""
    try:
        return float(cell)
    except ValueError:
        word = cell.lower()
    if word in _MISSING:
        return float("nan")
    word = word.replace(",", ".") if _COMMA_NUMBER.fullmatch(word) else word
    try:
        return float({"true": "1", "false": "0"}.get(word) or re.sub(r"(?<=[\d.])d(?=[-+\d])", "e", word))
    except ValueError:
        return None


def _count_numbers(cells: Sequence[str]) -> tuple[int, int]:
    """Of the cells that are not blank: how many are numbers, and how many there are."""
    filled = [cell for cell in cells[:_MOST_COLUMNS] if cell.lower() not in _MISSING]
    return sum(number_in(cell) is not None for cell in filled), len(filled)


def find_layout(lines: Sequence[str], known: Collection[str], source: object, what: str) -> Layout:
    """From a file's first lines. Of several that could be the header, the one with most ``known`` names is."""
    body = list(islice((i for i, line in enumerate(lines) if not (is_blank(line) or is_comment(line))), _SAMPLED_LINES))
    typical = [lines[i] for i in body[len(body) // 2 :][:20]]  # far from both titles and footers
    separator = _separator(typical)
    widths = [len(cells_of(line, separator)) for line in typical]
    first, above = _first_row(lines, body, separator, widths, known)
    if first is None:
        raise Refusal(f"{source}: holds no rows of numbers; give {what}")
    row = cells_of(lines[first], separator)
    if len(row) > _MOST_COLUMNS:
        raise Refusal(f"{source}: has {len(row)} columns, over {_MOST_COLUMNS}; write one sample a line")
    width = _filled_width(row)
    if above and lines[first].startswith('"') and len(above[-1].cells) == width - 1:
        above[-1].cells.insert(0, "")  # R writes no name above its row numbers
    if header := _header(above, width, separator):
        heading, names = header.cells, _names_with_units(header, above, separator)
    else:
        for line in above:
            if line.known >= 2 and (not is_comment(lines[line.number]) or 2 * line.known > len(line.cells)):
                raise Refusal(
                    f"{source}: line {line.number + 1} names {_filled_width(line.cells)} columns, "
                    f"but line {first + 1} has {width} values; make them agree"
                )
        names = heading = [f"col{n + 1}" for n in range(max(width, *widths) if separator else width)]
    if len(set(filter(None, names))) < sum(map(bool, names)):
        raise Refusal(f"{source}: the header names a column twice ({listed(names)}); rename one")
    sample = [cells_of(lines[i], separator) for i in body if i >= first][: max(1, 20_000 // len(names))]
    counts = [_count_numbers([cells[n] for cells in sample if n < len(cells)]) for n in range(len(names))]
    return Layout(separator, names, heading, first, [2 * numbers < filled for numbers, filled in counts])


def _first_row(
    lines: Sequence[str], body: list[int], separator: str | None, widths: list[int], known: Collection[str]
) -> tuple[int | None, list[_TitleLine]]:
    """The index of the first line of data, and the lines above it. ``widths`` are those of typical rows."""
    above, named, known = list[_TitleLine](), False, set(known)
    for i, line in enumerate(lines[: body[-1] + 1] if body else ()):
        if is_blank(line):
            continue
        cells = cells_of(line, separator)
        numbers, filled = (0, 1) if is_comment(line) else _count_numbers(cells)
        usual_width = len(cells) in widths
        words = _header_cells(line, separator)
        spellings = ({word.lower(), name_and_unit(word)[0].lower()} for word in words[:_MOST_COLUMNS])
        title = _TitleLine(i, words, sum(not names.isdisjoint(known) for names in spellings))
        # Under a line that names known columns, few numbers are enough.
        if named and usual_width and numbers and (numbers >= 2 or number_in(cells[0]) is not None):
            return i, above
        is_numeric = numbers >= 2 and 2 * numbers >= filled and title.known < 2  # detectors may have numbers for names
        if is_numeric and (usual_width or not _header_follows(lines, body, i, separator)):
            return i, above
        above.append(title)
        named = named or above[-1].known >= 2
    return None, above


def _header(above: list[_TitleLine], width: int, separator: str | None) -> _TitleLine | None:
    """Of the lines wide enough to name all columns, the one with most known names, and then the lowest."""
    fitting = [line for line in above if _filled_width(line.cells) >= width and (separator or len(line.cells) == width)]
    titled = [line for line in fitting if any(re.search(r"\w", cell) for cell in line.cells)]
    candidates = [line for line in titled if not _are_units(line.cells) or line.known >= 2] or titled
    return max(candidates, key=lambda line: (line.known, line.number), default=None)


def _names_with_units(header: _TitleLine, above: list[_TitleLine], separator: str | None) -> list[str]:
    """A line of units under the header gives names such as ``ra [deg]``."""
    names = header.cells[: _filled_width(header.cells)]
    for line in above:
        fits = len(line.cells) >= len(names) if separator else len(line.cells) == len(names)
        has_units = _are_units(line.cells) or sum(bool(_UNIT.fullmatch(cell.strip("-"))) for cell in line.cells) >= 3
        if line.number > header.number and fits and has_units:
            units = [cell.strip("[]() -") for cell in line.cells]
            return [
                f"{name} [{unit}]" if name and unit and not name.endswith(("]", ")")) else name
                for name, unit in zip(names, units, strict=False)
            ]
    return names


def _separator(sample: list[str]) -> str | None:
    """Of those on most lines, the one that leaves the largest share of numbers."""

    def share(separator: str | None) -> float:
        numbers, filled = _count_numbers([cell for line in sample for cell in cells_of(line, separator)])
        return numbers / max(filled, 1) * (numbers >= min(2, filled))

    found = [mark for mark in ";|\t," if 2 * sum(mark in line.strip() for line in sample) > len(sample)]
    return max([*found, None], key=lambda separator: share(separator) * (1 if separator else 0.8))


def _header_follows(lines: Sequence[str], body: list[int], index: int, separator: str | None) -> bool:
    return any(_count_numbers(cells_of(lines[i], separator))[0] == 0 for i in [i for i in body if i > index][:20])


def _header_cells(line: str, separator: str | None) -> list[str]:
    text = line.lstrip().lstrip("#%") if line.lstrip().startswith(("#", "%")) else line
    if separator is None or (separator not in text and (is_comment(line) or separator == "\t")):
        return [word.strip("\"'") for word in _WORD.findall(text[:100_000])]  # a unit in brackets stays with its name
    return cells_of(text, separator)


def _filled_width(cells: list[str]) -> int:
    return max((n + 1 for n, cell in enumerate(cells) if cell), default=0)


def _are_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return (
        bool(filled)
        and 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) >= len(filled)
        and any(cell.strip("-") for cell in filled)
    )
