"""A run's results on one page: warnings, figures, band powers and null tests."""

from base64 import b64encode
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

from PIL import Image

from skyloom.core.errors import Refusal, reading
from skyloom.core.tables import read_table
from skyloom.plots.bands import Bands
from skyloom.plots.notation import ELL, number_text, with_unit
from skyloom.plots.pages import numbers_table, warnings_list, write_page
from skyloom.plots.records import record_of, short_names

_UNLIKELY = 0.05


def write_summary(files: Sequence[Path], output: Path, title: str, notices: Sequence[str]) -> None:
    """Records give the warnings. Figures and tables follow in the order of ``files``."""
    if output.suffix != ".html":
        raise Refusal(f"{output}: 'output' is not a page; end its name in .html")
    named = list(zip(short_names(files), files, strict=True))
    records = [(name, record_of(path)) for name, path in named if path.suffix == ".json"]
    maps = [record for name, record in records if Path(name).name == "map" and record.get("stage") == "map"]
    parts = [_facts(maps[0])] if len(maps) == 1 else []
    parts += warnings_list([("config", {"warnings": notices}), *records])
    for name, path in named:
        with reading(path, "a figure or table that skyloom wrote"):
            if path.suffix == ".png":
                parts.append(_figure(path))
            elif path.suffix == ".ecsv":
                parts += _table(name, path)
            elif path.suffix != ".json":
                raise Refusal(f"{path}: has no place in a summary; give .json records, .png figures and .ecsv tables")
    write_page(output, title or "Results", parts)


def _facts(record: dict[str, Any]) -> str:
    settings = record["settings"]
    text = f"{settings['stokes']} at nside {settings['nside']}, from {record['samples']:,} samples."
    if settings["method"] != "binned":
        outcome = "converged" if record["converged"] else "<mark>had not converged</mark>"
        return f"<p>{escape(text)} The solver {outcome} after {record['iterations']:d} iterations.</p>"
    return f"<p>{escape(text)}</p>"


def _figure(path: Path) -> str:
    with Image.open(path) as image:
        caption, width = escape(str(image.info.get("Description", ""))), 2 * image.width // 3
    source = f"data:image/png;base64,{b64encode(path.read_bytes()).decode()}"
    picture = f'<img alt="{escape(path.stem)}" width="{width}" src="{source}">'
    return f"<figure>{picture}<figcaption>{caption}</figcaption></figure>"


def _table(name: str, path: Path) -> Iterator[str]:
    table = read_table(path)
    if table.meta.get("format") == "skyloom-null-tests":
        yield from _null_tests(name, table)
        return
    bands = Bands.read(path)
    columns = [[f"{low}\N{EN DASH}{high}" for low, high in bands.table["ell_min", "ell_max"].iterrows()]]
    for spectrum in bands.names:
        values, errors = bands.scale * bands.c_ell(spectrum), bands.d_ell(f"{spectrum}_error")
        ends = [""] * len(values) if errors is None else [f" ± {number_text(error, 2)}" for error in errors]
        columns.append([number_text(value) + end for value, end in zip(values, ends, strict=True)])
    yield f"<details><summary>The band powers of <b>{escape(name)}.ecsv</b>, as D<sub>{ELL}</sub></summary>"
    yield numbers_table([ELL, *(with_unit(one, bands.unit) for one in bands.names)], zip(*columns, strict=True))
    yield "</details>"


def _null_tests(name: str, table: Any) -> Iterator[str]:
    if not len(table):
        return
    yield f"<h2>Null tests</h2><p>From <b>{escape(name)}.ecsv</b>: the probability that noise alone gives a larger"
    yield f"chi-square. Those of {_UNLIKELY} or less are marked. With n realisations, the least is 1 / (n + 1).</p>"
    if "overall_probability" in table.meta:
        overall, worst = (_probability(table.meta[f"{key}_probability"]) for key in ("overall", "worst_test"))
        yield f"<p><b>Overall probability: {overall}.</b> For the worst test, given their number: {worst}.</p>"
    cells = {(row["difference"], row["spectrum"]): _probability(row["probability"]) for row in table}
    differences, spectra = (list(dict.fromkeys(table[column])) for column in ("difference", "spectrum"))
    rows = [[escape(one), *(cells.get((one, spectrum), "") for spectrum in spectra)] for one in differences]
    headings = ["difference", *spectra]
    if ratios := table.meta.get("noise_ratio"):
        headings.append("power: data / simulated")
        rows = [[*row, number_text(ratios[one])] for one, row in zip(differences, rows, strict=True)]
    yield numbers_table(headings, rows)


def _probability(value: float) -> str:
    return f"<mark>{value:.2g}</mark>" if value <= _UNLIKELY else f"{value:.2g}"
