"""Read HEALPix maps as they come: RING or NESTED, partial, gzipped, UNSEEN or NaN."""

import os
import re
from collections.abc import Iterator
from math import isqrt, prod
from pathlib import Path
from typing import Any

import numpy as np

from skyloom.core.arrays import Array, slabs
from skyloom.core.errors import Refusal, listed, reading
from skyloom.core.files import check_version
from skyloom.core.fits_tables import FitsColumn, FitsTable, fits_tables, forget_unpacked
from skyloom.core.frames import frame_name, same_frame
from skyloom.core.parallel import log
from skyloom.core.units import canonical_unit, convertible, root_of_square, unit_factor
from skyloom.core.values import HUGE, whole_number
from skyloom.maps.columns import stokes_columns
from skyloom.maps.pixels import check_nside, nested_to_ring
from skyloom.maps.skymap import BEAM_COLUMNS, BEAM_TABLE, SkyMap, checked_beam

_WHAT = "a HEALPix FITS map"
_SLAB_PIXELS = 2**20
_COVARIANCES = ("II_COV", "IQ_COV", "IU_COV", "QQ_COV", "QU_COV", "UU_COV")


def read_map(
    path: str | os.PathLike[str], *, frame: str | None = None, unit: str | None = None, column: str | int | None = None
) -> SkyMap:
    """Read I, or I, Q and U. ``frame`` and ``unit`` stand in for the header's, and are None if neither tells.

    ``column`` is the name of the column to read, its number from 0, or three names as ``"I,Q,U"``.
    """
    if not isinstance(path, str | os.PathLike):
        raise Refusal(f"'path' is {path!r:.60}; give the path of {_WHAT}")
    path = Path(path)
    with reading(path, _WHAT):
        table = _map_table(path)
        check_version(path, table.key("SKYLFMT") or 1)
        stored = {name.upper(): values for name, values in table.columns.items() if values.is_numeric}
        explicit = _word(table, "INDXSCHM") == "EXPLICIT"
        index = stored.pop("PIXEL", None) if "PIXEL" in stored or not explicit else stored.pop(next(iter(stored)))
        if not stored:
            raise Refusal(f"{path}: has no column of numbers; give {_WHAT}")
        stokes = stokes_columns(list(stored), column, path)
        first = stored[next(filter(None, stokes))]
        groups: dict[str, Any] = {"values": stokes}  # for each of a SkyMap's columns, those of the file that fill it
        covariances = _COVARIANCES[: 1 if len(stokes) == 1 else 6]
        # The covariance is that of the file's first map.
        if {"HITS", *covariances} <= set(stored) and (column is None or stokes[0] == next(iter(stored))):
            groups |= {"hits": ["HITS"], "covariance": covariances}
            groups |= {"rcond": ["RCOND"]} if "RCOND" in stored else {}
        for name in (name for names in groups.values() for name in names if name):
            if stored[name].shape != (first if index is None else index).shape:
                raise Refusal(f"{path}: column {name} differs in length from the others; write the map again")
        nside, first_pixel = _extent(table, prod(first.shape), index is not None)
        pixels, solved, columns = _observed(table, stored, groups, index, first_pixel, first.shape)
        if not table.key("SKYLFMT"):
            _mention_empty_zeros(path, stored, columns["values"])
        window = _beam_window(table)
        forget_unpacked()
        if index is not None:
            _check_pixels(path, pixels, nside)
        _to_one_unit_and_convention(table, stored, groups, columns, first)
        beam = _known(table.key("BEAMFWHM"))
        return SkyMap(
            nside=nside,
            frame=_frame(table, frame),
            unit=_unit(table, first, unit),
            pixels=pixels if _word(table, "ORDERING") == "RING" else nested_to_ring(nside, pixels),
            solved=solved,
            columns=columns,
            beam_fwhm_arcmin=None if beam is None else checked_beam(float(beam), f"{path}: header key 'BEAMFWHM'"),
            pointing=word if (word := _word(table, "POINTING").lower()) in ("nearest", "bilinear", "beams") else None,
            beam_window=window,
            partial=index is not None,
            source=str(path),
        )


def is_map(table: FitsTable) -> bool:
    return bool(table.key("ORDERING") or table.key("PIXTYPE") or (table.key("NSIDE") and not table.key("MAX-LPOL")))


def _map_table(path: Path) -> FitsTable:
    tables = [table for table in fits_tables(path, _WHAT) if is_map(table)]
    if not tables:
        raise Refusal(
            f"{path}: has no table with the header keys 'ORDERING' and 'NSIDE'; "
            f"give {_WHAT}, not an image or a table of samples"
        )
    table, *others = [table for table in tables if table.key("ORDERING")] or tables
    if (ordering := _word(table, "ORDERING")) not in ("RING", "NEST", "NESTED"):
        raise Refusal(f"{path}: header key 'ORDERING' is {ordering or 'missing'}; set it to RING or NESTED")
    if others := [other for other in others if other.rows == table.rows]:
        log.warning("%s: read the map in HDU %s, and ignored %s", path, table.name, listed(t.name for t in others))
    return table


def _beam_window(table: FitsTable) -> Array | None:
    """Other codes' files may hold a table of that name too, with another meaning."""
    path = table.file.path
    for other in fits_tables(path, _WHAT) if table.key("SKYLFMT") else ():
        if other.name == BEAM_TABLE:
            return np.array([other.columns[name][:] for name in BEAM_COLUMNS])
    if _word(table, "POINTING") == "BEAMS":
        raise Refusal(f"{path}: is deconvolved, but its table {BEAM_TABLE} is missing; copy or make the map again")
    return None


def _extent(table: FitsTable, count: int, explicit: bool) -> tuple[int, int]:
    """The nside, and the number of the first pixel."""
    path, stated = table.file.path, table.key("NSIDE")
    start, last = table.key("FIRSTPIX") or 0, table.key("LASTPIX")
    nside = isqrt(count // 12)
    is_range = stated and last == start + count - 1 and (_word(table, "OBJECT") == "PARTIAL" or 12 * nside**2 != count)
    if explicit or (is_range and 0 <= start <= last < 12 * stated**2):
        nside = check_nside(whole_number(stated, f"{path}: header key 'NSIDE'"), f"{path}: NSIDE")
        return nside, 0 if explicit else start
    if 12 * nside**2 != count:
        raise Refusal(f"{path}: has {count} pixels; give a full HEALPix map of 12 nside^2, or add a column PIXEL")
    if stated is not None and str(stated).strip() != str(nside):
        log.warning("%s: header key 'NSIDE' is %.20s, but it is read as %d, which fits its length", path, stated, nside)
    return check_nside(nside, f"{path}: NSIDE"), 0


def _observed(
    table: FitsTable,
    stored: dict[str, FitsColumn],
    groups: dict[str, Any],
    index: FitsColumn | None,
    first_pixel: int,
    shape: tuple[int, ...],
) -> tuple[Array, Array, dict[str, Array]]:
    """Pixel numbers, whether each is solved, and their columns. Slabs keep a small patch from filling the memory."""
    width, bad_data = prod(shape[1:]), _known(table.key("BAD_DATA"))
    blank = np.float32(np.nan if bad_data is None else bad_data)  # single precision, as the header may be rounded
    if blank == 0:
        log.warning("%s: header key 'BAD_DATA' is 0, so pixels that hold 0 are taken as missing", table.file.path)

    def pieces() -> Iterator[dict[str, Array]]:
        for start, stop in list(slabs(0, shape[0], max(1, _SLAB_PIXELS // width))) or [(0, 0)]:
            piece = {key: np.zeros((len(names), (stop - start) * width)) for key, names in groups.items()}
            for key, names in groups.items():
                for row, name in enumerate(names):
                    piece[key][row] = stored[name][start:stop].ravel() if name else 0
            values = piece["values"][[name is not None for name in groups["values"]]]  # a file may lack I
            with np.errstate(over="ignore"):
                marked = values.astype(np.float32) == blank
            solved = np.all(np.abs(values) < HUGE, axis=0) & ~(marked.all(axis=0) if blank == 0 else marked.any(axis=0))
            seen = solved | (piece["hits"][0] > 0) if "hits" in piece else solved
            numbers = first_pixel + np.arange(start * width, stop * width) if index is None else index[start:stop]
            yield {
                key: part[..., seen] for key, part in (piece | {"pixels": numbers.ravel(), "solved": solved}).items()
            }

    parts = list(pieces())
    columns = {key: np.concatenate([part.pop(key) for part in parts], axis=-1) for key in list(parts[0])}
    pixels, solved = columns.pop("pixels"), columns.pop("solved")
    if not np.array_equal(pixels, np.floor(pixels)):
        raise Refusal(f"{table.file.path}: column PIXEL holds fractions or blanks; give whole pixel numbers")
    if "hits" in columns:
        columns["hits"] = np.nan_to_num(columns["hits"][0]).clip(0, 2**62).astype(np.int64)
        columns["rcond"] = columns["rcond"][0] if "rcond" in columns else solved.astype(float)
    if pixels.dtype.kind == "f":
        pixels = pixels.clip(-1, 2**31 - 1)  # beyond any nside, and so still refused later
    return pixels.astype(np.int64), solved, columns


def _mention_empty_zeros(path: Path, stored: dict[str, FitsColumn], values: Array) -> None:
    """Some codes write 0 where nothing was seen. In a mask, which holds only 0 and 1, that does no harm."""
    counts = next((stored[name] for name in ("HITS", "NHITS", "N_HITS", "N_OBS", "NOBS") if name in stored), None)
    if counts is None or not (zeros := np.count_nonzero(~values.any(axis=0))) or np.isin(values[0], (0, 1)).all():
        return
    if any(not counts[start:stop].all() for start, stop in slabs(0, len(counts), _SLAB_PIXELS)):
        log.warning(
            "%s: %d pixels hold 0 and count as observed, though %s has zeros; mask them", path, zeros, counts.name
        )


def _check_pixels(path: Path, pixels: Array, nside: int) -> None:
    ordered = np.sort(pixels)
    if ordered.size and not 0 <= ordered[0] <= ordered[-1] < 12 * nside**2:
        raise Refusal(
            f"{path}: column PIXEL runs from {ordered[0]} to {ordered[-1]}, outside NSIDE {nside}; mend either"
        )
    if (twice := ordered[1:][np.diff(ordered) == 0]).size:
        raise Refusal(f"{path}: column PIXEL lists pixel {twice[0]} twice; give each pixel one row")


def _to_one_unit_and_convention(
    table: FitsTable,
    stored: dict[str, FitsColumn],
    groups: dict[str, Any],
    columns: dict[str, Array],
    first: FitsColumn,
) -> None:
    path, unit = table.file.path, _known(first.unit)
    for values, name in zip(columns["values"], groups["values"], strict=True):
        if name and unit and (own := _known(stored[name].unit)):
            values *= unit_factor(own, unit, f"{path}: column {name}")
    for values, name in zip(columns.get("covariance", ()), groups.get("covariance", ()), strict=True):
        if unit and (own := root_of_square(stored[name].unit or "")) and convertible(own, unit):
            values *= unit_factor(own, unit, path) ** 2
    if len(columns["values"]) == 1:
        return
    convention = _word(table, "POLCCONV") or _word(table, "POLCONV") or _word(table, "POL_CONV") or "COSMO"
    if convention == "IAU":
        columns["values"]["IQU".index("U")] *= -1
        if "covariance" in columns:
            columns["covariance"][[_COVARIANCES.index("IU_COV"), _COVARIANCES.index("QU_COV")]] *= -1
    elif convention not in ("COSMO", "HEALPIX"):
        log.warning("%s: header key 'POLCCONV' is %s, neither COSMO nor IAU; U is read as COSMO", path, convention)


def _frame(table: FitsTable, given: str | None) -> str | None:
    path, stated = table.file.path, _known(table.key("COORDSYS"))
    if not _known(given):
        return stated and frame_name(stated, f"{path}: header key 'COORDSYS'")
    frame = frame_name(str(given), path)
    if stated and not same_frame(stated, frame):
        log.warning("%s: header key 'COORDSYS' is %s, but the map is read as %s, as asked", path, stated, frame)
    return frame


def _unit(table: FitsTable, first: FitsColumn, given: Any) -> str | None:
    stated = _known(first.unit) or _known(table.key("BUNIT"))
    if stated and table.key("SKYLFMT"):
        stated = re.sub(r"\\(?:x|u|U)([0-9a-f]{8}|[0-9a-f]{4}|[0-9a-f]{2})", _unescaped, stated)
    if not _known(given):
        return stated
    unit = canonical_unit(given, table.file.path)
    if stated and canonical_unit(stated) != unit:
        log.warning("%s: column %s is in %s, but is read as %s, as asked", table.file.path, first.name, stated, unit)
    return unit


def _unescaped(found: re.Match[str]) -> str:
    return found[0].encode().decode("unicode_escape")


def _word(table: FitsTable, key: str) -> str:
    return str(table.key(key) or "").strip().upper()


def _known(text: Any) -> str | None:
    return None if str(text).strip().lower() in ("none", "", "unknown", "n/a") else str(text)
