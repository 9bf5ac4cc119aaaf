"""Versioned ECSV tables."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from astropy import units
from astropy.table import Table

from skyloom.core.errors import reading
from skyloom.core.files import FORMAT_VERSION, check_version
from skyloom.core.packing import open_output


def write_table(
    path: Path, kind: str, columns: Mapping[str, Any], unit_of: Mapping[str, Any] | None = None, **meta: Any
) -> None:
    table = Table(dict(columns), units=unit_of, meta={"format": f"skyloom-{kind}", "version": FORMAT_VERSION, **meta})
    table.write(text := io.StringIO(), format="ascii.ecsv")
    with open_output(path) as file:
        file.write(text.getvalue().encode())


def read_table(path: Path) -> Table:
    with reading(path, "an ECSV table"):
        table = Table.read(path, format="ascii.ecsv")
    check_version(path, table.meta.get("version", 1))
    return table


def squared(unit: str | None) -> Any:
    """The unit of a power spectrum. One that astropy does not know is kept as text."""
    if unit is None:
        return None
    parsed = units.Unit(unit, parse_strict="silent")
    return units.UnrecognizedUnit(f"({unit})^2") if isinstance(parsed, units.UnrecognizedUnit) else parsed**2
