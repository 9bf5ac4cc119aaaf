"""Theory spectra, as C_l in uK^2 from l = 0, in rows TT, EE, BB, TE."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.files import check_version, read_text
from skyloom.core.fits_tables import open_fits
from skyloom.core.text_tables import read_text_table
from skyloom.core.units import unit_factor
from skyloom.spectra.cosmologies import COSMOLOGIES

THEORY_ROWS = ("TT", "EE", "BB", "TE")
_HEALPIX_NAMES = {"TEMPERATURE": "TT", "GRADIENT": "EE", "CURL": "BB", "G-T": "TE", "GRAD-T": "TE"}
_WHAT = "a table of C_l or D_l"


def theory_spectra(source: str, lmax: int, kind: str | None = None, unit: str | None = None) -> Array:
    """From a named cosmology, ``none``, or a table, which is taken as zero past its end."""
    if source == "none":
        return np.zeros((4, lmax + 1))
    spectra = _run_camb(COSMOLOGIES[source], lmax) if source in COSMOLOGIES else read_theory(Path(source), kind, unit)
    return up_to(spectra, lmax)


def up_to(spectra: Array, lmax: int) -> Array:
    return np.pad(spectra, [(0, 0), (0, max(0, lmax + 1 - spectra.shape[1]))])[:, : lmax + 1]


def _run_camb(parameters: dict[str, float], lmax: int) -> Array:
    import camb  # slow to import

    # Lensing draws on smaller scales than those asked for.
    model = camb.set_params(**parameters, lmax=max(lmax, 2000), lens_potential_accuracy=1)
    return camb.get_results(model).get_total_cls(lmax, CMB_unit="muK", raw_cl=True).T


def read_theory(path: Path, kind: str | None = None, unit: str | None = None) -> Array:
    """``kind`` (cl or dl) and ``unit`` are needed only where the file does not show them."""
    columns, found_kind, found_unit = _read_columns(path)
    kind, unit = kind or found_kind, unit or found_unit
    if not kind or not unit:
        raise Refusal(
            f"{path}: does not say whether it holds C_l or D_l, or in what unit; "
            "set simulation.sky.table_kind (cl or dl) and table_unit (K, mK or uK)"
        )
    if "TT" not in columns:
        raise Refusal(f"{path}: column 'TT' is missing; name the columns L, TT, EE, BB, TE in a header line")
    ell = columns.get("L", np.arange(len(columns["TT"])))
    for name, values in columns.items():
        if name in ("L", *THEORY_ROWS) and (values.dtype.kind not in "fiu" or not np.isfinite(values).all()):
            raise Refusal(f"{path}: column {name!r} has an empty or non-numeric value; fill it in")
    order = np.argsort(ell)
    if np.any(np.diff(ell[order]) != 1) or ell.min() not in (0, 1, 2):
        raise Refusal(f"{path}: column 'L' must hold each multipole once, from 2 or below; interpolate binned spectra")
    spectra = np.zeros((4, int(ell.max()) + 1))
    scale = unit_factor(unit, "uK", path) ** 2 * (2 * np.pi / np.maximum(ell * (ell + 1), 1) if kind == "dl" else 1)
    for row, name in enumerate(THEORY_ROWS):
        spectra[row, ell.astype(int)] = scale * columns.get(name, 0)
    if spectra[:3].min() < 0 or np.any(spectra[3] ** 2 > 1.001 * spectra[0] * spectra[1]):
        raise Refusal(f"{path}: TT, EE or BB is negative, or TE^2 exceeds TT * EE; check the columns' names and order")
    return spectra


def _read_columns(path: Path) -> tuple[dict[str, Array], str | None, str | None]:
    if re.search(r"\.fits?(\.gz)?$", path.name.lower()):
        with open_fits(path, _WHAT) as hdus:
            raw = {c.name: np.ravel(hdus[1].data[c.name]).astype(float) for c in hdus[1].columns}
            notes = " ".join(str(c.unit) for c in hdus[1].columns)
        kind: str | None = "cl" if "TEMPERATURE" in raw else None  # HEALPix's own layout
    elif (text := read_text(path, _WHAT)).startswith("# %ECSV"):
        table = _read_ecsv(path, text)
        raw = {name: np.asarray(table[name]) for name in table.colnames}
        notes = " ".join(str(table[name].unit) for name in table.colnames)
        kind = "cl" if table.meta.get("format") == "skyloom-spectrum" else None
    else:
        raw, notes = read_text_table(path, _WHAT)
        kind = None
        if "col1" in raw:
            if len(raw) not in (2, 5):
                raise Refusal(f"{path}: has no header line; add one that names the columns, such as L TT EE BB TE")
            raw = dict(zip(("L", *THEORY_ROWS), raw.values(), strict=False))
        elif {"L", "TT", "EE", "TE"} <= {name.upper() for name in raw} and "ELL" not in map(str.upper, raw):
            kind, notes = "dl", notes + " uK2"  # the header that CAMB and Planck write, for D_l in uK^2
    told = set(re.findall(r"(?<![a-z])([cd])_?(?:l|ell)(?![a-km-z])", f"{notes} {' '.join(raw)}".lower()))
    units = re.findall(r"(?<![A-Za-z])((?:u|mu|m|n|\u00b5|\u03bc)?K)(?:_CMB)?\)?(?:\^|\*\*)?[2\u00b2]", notes)
    kind = f"{told.pop()}l" if len(told) == 1 else kind
    return {_standard_name(name): values for name, values in raw.items()}, kind, next(iter(units), None)


def _read_ecsv(path: Path, text: str) -> Any:
    try:
        table = Table.read(text, format="ascii.ecsv")
    except ValueError as error:
        raise Refusal(f"{path}: is not valid ECSV ({str(error).splitlines()[0]}); write it again") from error
    check_version(path, table.meta.get("version", 1) if table.meta.get("format") == "skyloom-spectrum" else 1)
    return table


def _standard_name(name: str) -> str:
    word = re.sub(r"\s*[\[(].*", "", name).upper()
    if word in ("L", "ELL", "MULTIPOLE"):
        return "L"
    return _HEALPIX_NAMES.get(word) or re.sub(r"^[CD]_?(L|ELL)_?", "", word) or "TT"
