"""One short scan, saved in many ways."""

import gzip
import time
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import skyloom as sl
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from skyloom.commands.describe import describe
from skyloom.core.text_tables import read_text_table
from skyloom.streams.importers.registry import import_stream
from skyloom.streams.importers.settings import Input

T = np.arange(40) / 10
RA, DEC, SIGNAL = 30 + 7 * T, 20 * np.sin(T / 3), np.round(100 * np.sin(T))
SCAN = {"time": T, "ra": RA, "dec": DEC, "signal": SIGNAL}
TOLD = {"unit": "uK", "angle_unit": "deg", "time_unit": "s"}
THIRD = np.arange(40) == 3


def imported(name, **settings):
    return import_stream([Path(name)], Input(**settings))


def assert_is_the_scan(stream, frame="equatorial", bad=()):
    (chunk,) = stream.chunks
    flags = chunk.bad(0, 40)
    good = np.ones(40, bool) if flags is None else ~flags
    theta, phi, _ = chunk.angles(0, 40, flags)
    assert (stream.frame, stream.unit, np.flatnonzero(~good).tolist()) == (frame, "uK", list(bad))
    assert chunk.sample_rate_hz == pytest.approx(10, rel=1e-5)
    assert np.degrees([phi, theta])[:, good] == pytest.approx(np.array([RA, 90 - DEC])[:, good])
    assert chunk.signal[:][good] == pytest.approx(SIGNAL[good])


def text(header, *columns, separator=","):
    rows = (separator.join(map(str, row)) for row in zip(*(columns or SCAN.values()), strict=True))
    Path("scan.txt").write_text("\n".join([header, *rows]) + "\n")
    return "scan.txt"


def fits_table(*more, name="DATA", **replaced):
    columns = [fits.Column(key, "D", array=values) for key, values in (SCAN | replaced).items() if values is not None]
    return fits.BinTableHDU.from_columns([*columns, *more], name=name)


ISO = [f"2024-03-05T10:00:{second:04.1f}" for second in T]
TEXTS = {
    "pandas' index": (",time,ra,dec,signal", [range(40), T, RA, DEC, SIGNAL], ","),
    "R's row names": ('"time" "ra" "dec" "signal"', [[f'"{n}"' for n in range(40)], T, RA, DEC, SIGNAL], " "),
    "units after spaces": ("# time [s] ra [deg] dec (deg) signal [uK]", [], " "),
    "a comment below": ("time,ra,dec,signal\n# calibrated on 5 March by hand", [], ","),
    "a comment as wide": ("# time ra dec signal\n# taken by night shift", [], " "),
    "numbers in the title": ("gain,1.5,2.5\ntime,ra,dec,signal", [], ","),
    "a ruled header": ("time ra dec signal\ns deg deg uK\n---- ---- ---- ----", [], "  "),
    "a table in the title": ("ra,dec\n230,1\ntime,ra,dec,signal", [], ","),
    "a long title": ("# a note\n" * 6000 + "% time ra dec signal", [], "\t"),
    "a padded name": ("time,ra,dec,signal\0", [], ","),
    "dates": ("time,ra,dec,signal", [ISO, RA, DEC, SIGNAL], ","),
    "dates with a zone": ("time;ra;dec;signal", [[d.replace("T", " ") + "+01:00" for d in ISO], RA, DEC, SIGNAL], ";"),
    "hours": ("time [ms],ra [h],dec_arcmin,signal", [T * 1e3, RA / 15, DEC * 60, SIGNAL], ","),
    "days": ("mjd,RA/rad,DEC,signal", [6e4 + T / 86400, np.radians(RA), DEC, SIGNAL], ","),
    "a spoilt spare column": ("time,ra,dec,signal,wind", [T, RA, DEC, SIGNAL, ["calm", *range(39)]], ","),
    "T beside t": ("t,ra,dec,signal,T", [T, RA, DEC, SIGNAL, 280 + 2 * T], ","),
}


@pytest.mark.parametrize("case", TEXTS)
def test_ordinary_texts(case):
    header, columns, separator = TEXTS[case]
    assert_is_the_scan(imported(text(header, *columns, separator=separator), **TOLD))


def test_other_containers():
    Path("scan.csv.gz").write_bytes(gzip.compress(Path(text("time,ra,dec,signal")).read_bytes()))
    sky = SkyCoord(RA * u.deg, DEC * u.deg).fk4
    Table({"time": Time(ISO), "where": sky, "signal": SIGNAL * u.uK}).write("scan.ecsv")
    Table(SCAN).write("table.h5", path="night/scan")
    with h5py.File("plain.h5", "w") as file:
        file.update(SCAN)
    fits.BinTableHDU(Table({key: values.reshape(4, 10) for key, values in SCAN.items()})).writeto("vectors.fits")
    fits.TableHDU.from_columns([fits.Column(k, "D25.17", array=v) for k, v in SCAN.items()]).writeto("ascii.fits")
    for name in ("scan.csv.gz", "scan.ecsv", "table.h5", "plain.h5", "vectors.fits", "ascii.fits"):
        assert_is_the_scan(imported(name, **TOLD))


def test_a_columns_own_unit_wins_unless_it_is_overruled(caplog):
    stream = imported(text("time,ra,dec,psi_rad,signal [mK]", T, RA, DEC, T, SIGNAL), **TOLD)
    assert (stream.unit, stream.chunks[0].psi[:].tolist()) == ("mK", T.tolist())
    assert "'psi_rad' is read in its own unit" in caplog.text
    assert_is_the_scan(imported(text("time,ra [rad],dec,signal"), columns={"ra": "ra [deg]"}, **TOLD))
    with pytest.raises(sl.Refusal, match="furlong"):
        imported(text("time [s],ra [furlong],dec [deg],signal [K]"))
    assert imported(text("time,ra,dec,flux [Jy/beam]"), columns={"signal": "flux [Jy/beam]"}, **TOLD).detectors == [
        "flux"
    ]


@pytest.mark.parametrize(
    ("lon", "lat", "frame"), [("GLON", "GLAT", "galactic"), ("l", "b", "galactic"), ("elon", "elat", "ecliptic")]
)
def test_the_names_of_the_pointing_give_its_frame(lon, lat, frame):
    name = text(f"time,{lon},{lat},signal")
    assert_is_the_scan(imported(name, **TOLD), frame)
    assert_is_the_scan(imported(name, columns={"ra": lon, "dec": lat}, **TOLD), frame)


def test_horizon_coordinates_are_refused():
    with pytest.raises(sl.Refusal, match="horizon"):
        imported(text("time,az,el,signal"), columns={"ra": "az", "dec": "el"}, **TOLD)


@pytest.mark.parametrize(
    ("name", "values", "unit", "notice"),
    [
        ("psi", 40 * T, "rad", None),
        ("psi", 90 + 80 * np.sin(3 * T), "rad", "looks like degrees"),
        ("az", 200 + 20 * np.sin(3 * T), "rad", "looks like degrees"),
        ("psi", T, "deg", "looks like radians"),
        ("flag_rfi", THIRD, "deg", "ignored flag_rfi"),
    ],
)
def test_doubts_about_other_columns(name, values, unit, notice, caplog):
    pointing = np.radians([RA, DEC]) if unit == "rad" else [RA, DEC]
    imported(text(f"time,ra,dec,signal,{name}", T, *pointing, SIGNAL, values), **TOLD | {"angle_unit": unit})
    assert notice in caplog.text if notice else not caplog.text


MARKS = {
    "bits": lambda: fits_table(fits.Column("FLAGS", "11X", array=np.outer(THIRD, np.arange(11) == 9))),
    "logical": lambda: fits_table(fits.Column("FLAG", "L", array=THIRD)),
    "unsigned": lambda: fits_table(fits.Column("FLAG", "K", bzero=2**63, array=THIRD.astype("u8"))),
    "good": lambda: fits_table(fits.Column("good", "J", array=~THIRD)),
    "null": lambda: fits_table(fits.Column("signal", "I", null=-999, array=np.where(THIRD, -999, SIGNAL)), signal=None),
    "nan": lambda: fits_table(dec=np.where(THIRD, np.nan, DEC)),
}


@pytest.mark.parametrize("name", ["scan.fits", "scan.fits.gz"])
@pytest.mark.parametrize("mark", MARKS)
def test_every_mark_of_a_bad_sample_is_kept(mark, name):
    MARKS[mark]().writeto(name)
    assert_is_the_scan(imported(name, **TOLD), bad=[3])


def test_masked_cells_and_chosen_bits():
    Table(SCAN | {"signal": MaskedColumn(SIGNAL, mask=THIRD)}).write("scan.ecsv")
    assert_is_the_scan(imported("scan.ecsv", **TOLD), bad=[3])
    name = text("time,ra,dec,signal,flags", *SCAN.values(), 8 + THIRD)
    assert_is_the_scan(imported(name, flag_mask=7, **TOLD), bad=[3])
    assert_is_the_scan(imported(name, ignore_flags=True, **TOLD))


@pytest.mark.parametrize("where", [{"columns": {"signal": "Kelvin Table/Ch0"}}, {"hdu": "KELVIN TABLE"}])
def test_a_signal_in_another_hdu_with_good_rows_and_elevation(where):
    more = fits.Column("el", "D", "deg", array=45 + T), fits.Column("track", "J", array=~THIRD)
    scaled = fits.BinTableHDU.from_columns([fits.Column("Ch0", "J", "uK", array=2 * SIGNAL + 6)], name="KELVIN TABLE")
    fits.HDUList([fits.PrimaryHDU(), fits_table(*more, signal=None, Ch0=T), scaled]).writeto("scan.fits")
    for key, value in (("TSCAL1", 0.5), ("TZERO1", -3)):
        fits.setval("scan.fits", key, value=value, ext=2)
    columns = {"signal": "Ch0", "good": "track"} | where.get("columns", {})
    stream = imported("scan.fits", **TOLD | where | {"columns": columns})
    assert_is_the_scan(stream, bad=[3])
    assert (stream.detectors, stream.chunks[0].elevation[:]) == (["Ch0"], pytest.approx(np.radians(45 + T)))
    assert "not a HEALPix map" in describe(Path("scan.fits"))[0]


def test_a_copied_or_overlapping_table_is_named(caplog):
    Table(SCAN).write("a.csv")
    Table(SCAN)[25:].write("b.csv")
    for files in (["a.csv", "b.csv"], ["a.csv", text("time,ra,dec,signal")]):
        with pytest.raises(sl.Refusal, match=r"repeats samples of a\.csv"):
            import_stream(list(map(Path, files)), Input(**TOLD, simultaneous=False))
    import_stream(list(map(Path, files)), Input(**TOLD))
    assert "repeats samples" in caplog.text


def test_names_in_another_code_page_get_a_notice(caplog):
    Path("scan.txt").write_bytes("time,сигнал\n1,2\n".encode("cp1251"))
    read_text_table(Path("scan.txt"), "a table")
    assert "UTF-8" in caplog.text


@pytest.mark.parametrize("row", ["{}.5,12.25,-3.125,7e-3", "{},5;12,25;-3,125;7e-3"])
def test_long_texts_are_read_quickly_and_in_little_memory(row):
    count = 200_000
    header = ";".join("abcd") if ";" in row else ",".join("abcd")
    Path("long.csv").write_text("\n".join([header, *map(row.format, range(count))]))
    began_s = time.process_time()
    columns = read_text_table(Path("long.csv"), "a table").columns
    assert time.process_time() - began_s < 3e-6 * count
    assert np.array_equal(columns["a"], np.arange(count) + 0.5)
    assert set(columns["c"]) == {-3.125}
    tracemalloc.start()
    read_text_table(Path("long.csv"), "a table")
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 300 * count


def test_a_spreadsheet_error_is_no_comment_and_a_polariser_no_hour():
    with pytest.raises(sl.Refusal, match="line 5"):
        imported(text("time,ra,dec,signal", np.where(THIRD, "#DIV/0!", T.astype(str)), RA, DEC, SIGNAL), **TOLD)
    stream = imported(text("time,ra,dec,signal,psi_h", *SCAN.values(), 20 * T), columns={"psi": "psi_h"}, **TOLD)
    assert stream.chunks[0].psi[:] == pytest.approx(np.radians(20 * T))


def test_empty_cells_are_flagged():
    assert_is_the_scan(
        imported(
            text("time,ra,dec,signal", T, RA, *np.where(THIRD, "", [DEC.astype(str), SIGNAL.astype(str)])), **TOLD
        ),
        bad=[3],
    )


def test_several_columns_of_flags(caplog):
    name = text("time,ra,dec,signal,flags,flag,flag_cal", *SCAN.values(), THIRD, T == 1, 0 * T)
    assert_is_the_scan(imported(name, columns={"flags": "flags+flag"}, **TOLD), bad=[3, 10])
    assert not caplog.text
    assert_is_the_scan(imported(name, **TOLD), bad=[3])
    assert "ignored flag;" in caplog.text
    fits_table(fits.Column("FLAGS", "PJ()", array=[[1]] * 40)).writeto("scan.fits")
    with pytest.raises(sl.Refusal, match="'flags' holds other things"):
        imported("scan.fits", **TOLD)


@pytest.mark.parametrize("dtype", ["u2", "u4"])
def test_astropys_masked_unsigned_cells_are_flagged(dtype):
    Table(SCAN | {"signal": MaskedColumn((SIGNAL + 200).astype(dtype), mask=THIRD)}).write("scan.fits")
    assert np.array_equal(imported("scan.fits", **TOLD).chunks[0].bad(0, 40), THIRD)


def test_wide_flags_keep_their_low_bits():
    Table(SCAN | {"flags": 2**60 + THIRD}).write("scan.fits")
    assert_is_the_scan(imported("scan.fits", flag_mask=1, **TOLD), bad=[3])


def test_wholly_masked_rows_of_a_long_ecsv_keep_their_places():
    masked = np.tile(THIRD, 30)
    Table({k: MaskedColumn(np.tile(SCAN[k], 30), mask=masked) for k in ("ra", "dec", "signal")}).write("scan.ecsv")
    assert np.array_equal(imported("scan.ecsv", sample_rate_hz=10, **TOLD).chunks[0].bad(0, 1200), masked)


def test_points_for_thousands_beside_decimal_commas_are_refused():
    commas = ([f"{value:.4f}".replace(".", ",") for value in column] for column in (T, RA, DEC))
    name = text(
        "time;ra;dec;signal", *commas, [f"{value:,.0f}".replace(",", ".") for value in 950 + SIGNAL], separator=";"
    )
    with pytest.raises(sl.Refusal, match="not a plain number"):
        imported(name, **TOLD)


def test_a_line_of_units_among_unknown_ones_and_numbers_for_names():
    header = "time,ra,dec,100,143,217,353,545\nms,arcmin,arcmin,uK,hPa,%,Celsius,m/s"
    assert_is_the_scan(imported(text(header, 1000 * T, 60 * RA, 60 * DEC, SIGNAL, *[T] * 4), columns={"signal": "100"}))
