"""Write a map as a HEALPix FITS table, a slab at a time."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from skyloom import __version__
from skyloom.arrays import slabs
from skyloom.files import FORMAT_VERSION, atomic
from skyloom.frames import FRAME_LETTERS
from skyloom.maps.skymap import UNSEEN, SkyMap

_SLAB_PIXELS = 1 << 18
_FITS_BLOCK_BYTES = 2880


def write_map(path: str | os.PathLike[str], sky: SkyMap, provenance: Mapping[str, Any] | None = None) -> None:
    """Write a full-sky RING map with Planck's column names, whole or not at all."""
    columns = _columns(sky)
    row = np.dtype([(name, ">i8" if name == "HITS" else ">f8") for name in columns])
    count = 12 * sky.nside**2
    order = np.argsort(sky.pixels, kind="stable")
    pixels = sky.pixels[order]
    with atomic(Path(path)) as scratch, scratch.open("wb") as file:
        file.write((fits.PrimaryHDU().header.tostring() + _header(sky, columns, provenance or {}).tostring()).encode())
        for start, stop in slabs(0, count, _SLAB_PIXELS):
            chosen = order[slice(*np.searchsorted(pixels, [start, stop]))]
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


def _header(sky: SkyMap, columns: Mapping[str, tuple[Any, str | None]], provenance: Mapping[str, Any]) -> fits.Header:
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
    header = fits.Header([(key, value) for key, value in cards.items() if value is not None])
    for key, value in provenance.items():
        header.add_history(_ascii(f"{key}: {json.dumps(value, default=str)}"))
    return header


def _ascii(text: str) -> str:
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in text)
