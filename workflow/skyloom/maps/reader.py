"""Read HEALPix maps as they come: RING or NESTED, partial, gzipped, UNSEEN or NaN."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, reading
from skyloom.core.files import check_version
from skyloom.core.frames import frame_name
from skyloom.core.units import canonical_unit
from skyloom.maps.pixels import check_nside, nested_to_ring, nside_of
from skyloom.maps.skymap import SkyMap

_POLARISATION_SUFFIXES = ("", "_STOKES", "_POLARISATION", "_POLARIZATION", "-POLARISATION", "-POLARIZATION")


@contextmanager
def open_fits(path: Path, what: str) -> Iterator[fits.HDUList]:
    with reading(path, what), warnings.catch_warnings():
        # astropy only warns of a truncated file, and of much else that does no harm.
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*(truncated|Error validating header).*")
        try:
            with fits.open(path, lazy_load_hdus=False) as hdus:
                yield hdus
        except Warning as warning:
            raise OSError(str(warning)) from warning


def read_map(path: str | os.PathLike[str], *, frame: str | None = None, unit: str | None = None) -> SkyMap:
    """Read I, or I, Q and U. ``frame`` and ``unit`` stand in for the header's, and are None if neither tells."""
    path = Path(path)
    with open_fits(path, "a HEALPix FITS map") as hdus:
        header, data = hdus[1].header, hdus[1].data
        check_version(path, header.get("SKYLFMT", 1))
        names = {name.upper(): name for name in data.names}
        listed = names.pop("PIXEL", None)
        stokes = _stokes_names(list(names))

        def column(name: str) -> Array:
            return np.asarray(data[names[name]], float).ravel()

        values = np.array([column(name) for name in stokes])
        nside = check_nside(header["NSIDE"] if listed else nside_of(values), f"{path}: NSIDE")
        pixels = np.asarray(data[listed], np.int64).ravel() if listed else np.arange(values.shape[1])
        if _is_nested(path, header):
            pixels = nested_to_ring(nside, pixels)
        if str(header.get("POLCCONV", "")).strip().upper() == "IAU":
            values[2:] *= -1
        solved = np.all(np.abs(values) < 1e29, axis=0)
        columns = {"values": values}
        covariance = [f"{name}_COV" for name in ("II", "IQ", "IU", "QQ", "QU", "UU")[: 1 if len(stokes) == 1 else 6]]
        if {"HITS", *covariance} <= set(names):
            columns |= {
                "hits": column("HITS").astype(np.int64),
                "covariance": np.array([column(n) for n in covariance]),
            }
            columns["rcond"] = column("RCOND") if "RCOND" in names else solved.astype(float)
        seen = solved | (columns.get("hits", 0) > 0)
        sky = SkyMap(
            nside=nside,
            frame=_known(frame or header.get("COORDSYS")),
            unit=_known(unit or data.columns[names[stokes[0]]].unit),
            pixels=pixels[seen],
            solved=solved[seen],
            columns={name: array[..., seen] for name, array in columns.items()},
            beam_fwhm_arcmin=header.get("BEAMFWHM"),
            source=str(path),
        )
    return replace(sky, frame=sky.frame and frame_name(sky.frame, path), unit=sky.unit and canonical_unit(sky.unit))


def _stokes_names(names: list[str]) -> list[str]:
    for suffix in _POLARISATION_SUFFIXES:
        pair = f"Q{suffix}", f"U{suffix}"
        if set(pair) <= set(names[1:]):
            return [names[0], *pair]
    return names[:1]


def _is_nested(path: Path, header: fits.Header) -> bool:
    ordering = str(header.get("ORDERING", "")).strip().upper()
    if ordering not in ("RING", "NEST", "NESTED"):
        raise Refusal(f"{path}: header key 'ORDERING' is {ordering or 'missing'}; set it to RING or NESTED")
    return ordering != "RING"


def _known(text: Any) -> str | None:
    return None if str(text).strip().lower() in ("none", "", "unknown", "n/a") else str(text)
