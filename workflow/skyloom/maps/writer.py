"""Write a map as a HEALPix FITS table, a slab at a time.

The few header cards are formatted here: importing astropy would add a tenth to the time of a large map.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from textwrap import wrap
from typing import Any

import numpy as np

from skyloom import __version__
from skyloom.core.arrays import slabs
from skyloom.core.errors import Refusal
from skyloom.core.files import FORMAT_VERSION, atomic
from skyloom.core.frames import FRAME_LETTERS
from skyloom.maps.skymap import UNSEEN, SkyMap

_SLAB_PIXELS = 1 << 18
_FITS_BLOCK_BYTES = 2880


def write_map(path: str | os.PathLike[str], sky: SkyMap, provenance: Mapping[str, Any] | None = None) -> None:
    """Write a full-sky RING map with Planck's column names, whole or not at all."""
    columns = _columns(sky)
    row = np.dtype([(name, ">i8" if name == "HITS" else ">f8") for name in columns])
    count = 12 * sky.nside**2
    slab_of = (sky.pixels // _SLAB_PIXELS).astype(np.uint16)
    with atomic(Path(path)) as scratch, scratch.open("wb") as file:
        file.write(_header(sky, columns, provenance or {}))
        for start, stop in slabs(0, count, _SLAB_PIXELS):
            chosen = np.flatnonzero(slab_of == start // _SLAB_PIXELS)
            rows, places, solved = np.zeros(stop - start, row), sky.pixels[chosen] - start, sky.solved[chosen]
            for name, (values, _) in columns.items():
                if name in ("HITS", "RCOND"):
                    rows[name][places] = values[chosen]
                else:
                    rows[name] = UNSEEN
                    rows[name][places] = np.where(solved, values[chosen], UNSEEN)
            file.write(rows.data)
        file.write(bytes(-count * row.itemsize % _FITS_BLOCK_BYTES))


def _columns(sky: SkyMap) -> dict[str, tuple[Any, str | None]]:
    unit = sky.unit and _ascii(sky.unit)
    columns = {f"{name}_STOKES": (values, unit) for name, values in zip("IQU", sky.columns["values"], strict=False)}
    if "hits" in sky.columns:
        columns["HITS"] = sky.columns["hits"], None
        for name, values in zip(("II", "IQ", "IU", "QQ", "QU", "UU"), sky.columns["covariance"], strict=False):
            columns[f"{name}_COV"] = values, unit and f"{unit}^2"
        if "Q_STOKES" in columns:
            columns["RCOND"] = sky.columns["rcond"], None
    return columns


def _header(sky: SkyMap, columns: Mapping[str, tuple[Any, str | None]], provenance: Mapping[str, Any]) -> bytes:
    count = 12 * sky.nside**2
    cards: dict[str, Any] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": 8 * len(columns)}
    cards |= {"NAXIS2": count, "PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(columns)}
    for number, (name, (_, unit)) in enumerate(columns.items(), 1):
        cards |= {
            f"TTYPE{number}": name,
            f"TFORM{number}": "K" if name == "HITS" else "D",
            f"TUNIT{number}": unit,
        }
    cards |= {
        "PIXTYPE": "HEALPIX",
        "ORDERING": "RING",
        "NSIDE": sky.nside,
        "FIRSTPIX": 0,
        "LASTPIX": count - 1,
    }
    cards |= {"INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY", "BAD_DATA": UNSEEN, "POLCCONV": "COSMO"}
    cards |= {"COORDSYS": sky.frame and FRAME_LETTERS[sky.frame], "BEAMFWHM": sky.beam_fwhm_arcmin}
    cards |= {"CREATOR": f"skyloom {__version__}", "SKYLFMT": FORMAT_VERSION}
    lines = [_card(key, value) for key, value in cards.items() if value is not None]
    for key, value in provenance.items():
        lines += [f"HISTORY {part}" for part in wrap(_ascii(f"{key}: {json.dumps(value, default=str)}"), 72)]
    primary = [_card(*card) for card in (("SIMPLE", True), ("BITPIX", 8), ("NAXIS", 0), ("EXTEND", True))]
    return _block(primary) + _block(lines)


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


def _ascii(text: str) -> str:
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in text)
