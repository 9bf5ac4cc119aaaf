"""Write a map as a HEALPix FITS table, a slab at a time.

The few header cards are formatted here: importing astropy would add a tenth to the time of a large map.
"""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from textwrap import wrap
from typing import Any

import numpy as np

from skyloom import __version__
from skyloom.core.arrays import Array, order_of_distinct, slabs
from skyloom.core.errors import Refusal
from skyloom.core.files import FORMAT_VERSION
from skyloom.core.frames import FRAME_LETTERS
from skyloom.core.packing import open_output
from skyloom.maps.skymap import BEAM_COLUMNS, BEAM_TABLE, UNSEEN, SkyMap, as_map

_SLAB_PIXELS, _CACHED_ROWS = 1 << 18, 1 << 13
_FITS_BLOCK_BYTES = 2880
_WORTH_SAVING_MB = 50
_INTEGERS = ("PIXEL", "HITS")


def write_map(
    path: str | os.PathLike[str], sky: SkyMap, provenance: Mapping[str, Any] | None = None, *, partial: bool = False
) -> None:
    """Write a RING map with Planck's column names, whole or not at all. A name that ends in .gz is gzipped.

    The file covers the full sky, or if ``partial`` lists only the observed pixels.
    """
    columns = _columns(as_map(sky, "sky"))
    if partial:
        columns = {"PIXEL": (sky.pixels, None)} | columns
    row = np.dtype([(name, ">i8" if name in _INTEGERS else ">f8") for name in columns])
    count = len(sky.pixels) if partial else 12 * sky.nside**2
    with open_output(Path(path)) as file:
        file.write(_header(sky, columns, count, provenance or {}))
        for chosen in _listed_rows(sky) if partial else _full_rows(sky):
            rows, seen = np.zeros(len(chosen), row), chosen >= 0
            solved = seen & sky.solved[chosen] if (any_seen := seen.any()) else seen
            for name, (values, _) in columns.items():
                shown, blank = (seen, 0) if name in (*_INTEGERS, "RCOND") else (solved, UNSEEN)
                rows[name] = np.where(shown, values[chosen], blank) if any_seen else blank
            file.write(rows.view(np.uint8).data)
        file.write(bytes(-count * row.itemsize % _FITS_BLOCK_BYTES))
        if sky.beam_window is not None:
            file.write(_beam_table(sky.beam_window))


def partial_advice(sky: SkyMap) -> str | None:
    """A line that suggests ``--partial``, if the full-sky file is large and mostly empty."""
    width = len(_columns(sky))
    full_mb, partial_mb = 8e-6 * width * 12 * sky.nside**2, 8e-6 * (width + 1) * len(sky.pixels)
    if full_mb < _WORTH_SAVING_MB or partial_mb > full_mb / 4:
        return None
    return (
        f"the map covers {100 * len(sky.pixels) / (12 * sky.nside**2):.2g}% of the sky but takes {full_mb:.0f} MB; "
        f"with --partial (map.partial in the config) it would take {max(partial_mb, 0.1):.1f} MB"
    )


def _full_rows(sky: SkyMap) -> Iterator[Array]:
    """For a few rows of the file at a time, the index of each among the map's pixels, or -1."""
    slab_of = (sky.pixels // _SLAB_PIXELS).astype(np.uint16)
    for start, stop in slabs(0, 12 * sky.nside**2, _SLAB_PIXELS):
        chosen, indices = np.flatnonzero(slab_of == start // _SLAB_PIXELS), np.full(stop - start, -1)
        indices[sky.pixels[chosen] - start] = chosen
        yield from (indices[first:last] for first, last in slabs(0, len(indices), _CACHED_ROWS))


def _listed_rows(sky: SkyMap) -> Iterator[Array]:
    order = order_of_distinct(sky.pixels)
    return (order[first:last] for first, last in slabs(0, len(order), _CACHED_ROWS))


def _columns(sky: SkyMap) -> dict[str, tuple[Any, str | None]]:
    unit = sky.unit and escaped(sky.unit)
    columns = {f"{name}_STOKES": (values, unit) for name, values in zip("IQU", sky.columns["values"], strict=False)}
    if "hits" in sky.columns:
        columns["HITS"] = sky.columns["hits"], None
        for name, values in zip(("II", "IQ", "IU", "QQ", "QU", "UU"), sky.columns["covariance"], strict=False):
            columns[f"{name}_COV"] = values, unit and f"{unit}^2"
        if "Q_STOKES" in columns:
            columns["RCOND"] = sky.columns["rcond"], None
    return columns


def _header(
    sky: SkyMap, columns: Mapping[str, tuple[Any, str | None]], count: int, provenance: Mapping[str, Any]
) -> bytes:
    cards: dict[str, Any] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": 8 * len(columns)}
    cards |= {"NAXIS2": count, "PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(columns)}
    for number, (name, (_, unit)) in enumerate(columns.items(), 1):
        cards |= {
            f"TTYPE{number}": name,
            f"TFORM{number}": "K" if name in _INTEGERS else "D",
            f"TUNIT{number}": unit,
        }
    cards |= {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": sky.nside}
    if "PIXEL" in columns:
        cards |= {"INDXSCHM": "EXPLICIT", "OBJECT": "PARTIAL", "OBS_NPIX": count}
    else:
        cards |= {"FIRSTPIX": 0, "LASTPIX": count - 1, "INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY"}
    cards |= {"BAD_DATA": UNSEEN, "POLCCONV": "COSMO", "POINTING": sky.pointing}
    cards |= {"COORDSYS": sky.frame and FRAME_LETTERS[sky.frame], "BEAMFWHM": sky.beam_fwhm_arcmin}
    cards |= {"CREATOR": f"skyloom {__version__}", "SKYLFMT": FORMAT_VERSION}
    lines = [_card(key, value) for key, value in cards.items() if value is not None]
    for key, value in provenance.items():
        lines += [f"HISTORY {part}" for part in wrap(escaped(f"{key}: {json.dumps(value, default=str)}"), 72)]
    primary = [_card(*card) for card in (("SIMPLE", True), ("BITPIX", 8), ("NAXIS", 0), ("EXTEND", True))]
    return _block(primary) + _block(lines)


def _beam_table(window: Array) -> bytes:
    """A second table, with a row for each l from 0."""
    cards: dict[str, Any] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": 16, "NAXIS2": window.shape[1]}
    cards |= {"PCOUNT": 0, "GCOUNT": 1, "TFIELDS": 2, "EXTNAME": BEAM_TABLE}
    for number, name in enumerate(BEAM_COLUMNS, 1):
        cards |= {f"TTYPE{number}": name, f"TFORM{number}": "D"}
    rows = window.T.astype(">f8").tobytes()
    return _block([_card(*card) for card in cards.items()]) + rows + bytes(-len(rows) % _FITS_BLOCK_BYTES)


def _card(key: str, value: Any) -> str:
    if isinstance(value, str):
        quoted = value.replace("'", "''")
        if len(quoted) > 68:
            raise Refusal(f"{value!r} is too long for the header key {key!r}; use a shorter 'unit'")
        return f"{key:8}= '{quoted:8}'"
    return f"{key:8}= {'T' if value is True else str(value).upper():>20}"


def _block(cards: list[str]) -> bytes:
    text = "".join(card.ljust(80) for card in [*cards, "END"])
    return (text + " " * (-len(text) % _FITS_BLOCK_BYTES)).encode()


def escaped(text: str) -> str:
    """FITS headers hold only ASCII. ``read_map`` undoes this in units."""
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in text)
