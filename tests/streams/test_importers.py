import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
import skyloom as sl
import yaml
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from skyloom.core.text_tables import read_text_table
from skyloom.streams.importers.registry import import_stream
from skyloom.streams.importers.settings import Input
from support import call, command, fits_values, record, scan, write_by_hand


def imported(paths, **settings):
    sl.write_stream("imported.h5", import_stream([Path(path) for path in paths], Input(**settings)))
    return sl.read_stream("imported.h5")


def peer_set(folder, **settings):
    return imported(sorted(folder.glob("*/*.h5")), **settings)


def assert_same_map(sky, theirs, solved):
    both = solved & (sky.values[0] != hp.UNSEEN)
    assert both.sum() > 0.97 * solved.sum()
    assert (sky.values - theirs)[:, both].std() < 1e-5 * theirs[:, both].std()


BINNED = sl.MapSettings(nside=8, stokes="IQU", method="binned")


@pytest.mark.parametrize("name", ["hwp", "nohwp", "hwp_flac", "hwp_noiseless"])
def test_toast_binned_map(outside_data, name):
    folder = outside_data / "toast" / name
    sky, theirs = sl.make_map(peer_set(folder), BINNED).sky, fits_values(folder / "toast_binmap.fits", None)
    assert (sky.unit, sky.frame) == ("K", "equatorial")
    assert np.array_equal(sky.hits, fits_values(folder / "toast_hits.fits"))
    assert_same_map(sky, theirs, theirs[0] != 0)
    solved = (theirs[0] != 0) & (sky.rcond > 0.01)
    assert sky.covariance[:, solved] == pytest.approx(
        fits_values(folder / "toast_cov.fits", None)[:, solved], rel=1e-3, abs=1e-15
    )


@pytest.mark.parametrize("frame", ["ecliptic", "galactic"])
@pytest.mark.parametrize("name", ["hwp", "nohwp", "hwp_mjd", "hwp_noiseless"])
def test_litebird_binned_map(outside_data, name, frame):
    folder, letter = outside_data / "litebird" / name, frame[0].upper()
    sky = sl.make_map(peer_set(folder, ignore_flags=True).in_frame(frame), BINNED).sky
    theirs = fits_values(folder / f"lbs_binned_{letter}.fits", None)
    assert np.array_equal(sky.hits, np.atleast_2d(fits_values(folder / f"lbs_hits_{letter}.fits")).clip(0)[0])
    assert_same_map(sky, theirs, theirs[0] != hp.UNSEEN)


@pytest.mark.parametrize(("peer", "frame"), [("toast", "equatorial"), ("litebird", "galactic")])
def test_noiseless_sets_give_back_their_sky_by_gls(outside_data, peer, frame):
    folder = outside_data / peer / "hwp_noiseless"
    stream = peer_set(folder)
    assert stream.chunks[0].noise == sl.NoiseModel(
        net=stream.chunks[0].noise.net, knee_hz=0.02, alpha=-1, f_min_hz=1e-5
    )
    assert stream.chunks[0].noise.net == pytest.approx(20e-6)
    result = sl.make_map(stream.in_frame(frame), sl.MapSettings(nside=8, stokes="IQU", tolerance=1e-9))
    solved, truth = result.sky.values[0] != hp.UNSEEN, fits_values(folder / "input_map.fits", None)
    error = (result.sky.values - truth)[:, solved]
    error[0] -= error[0].mean()
    assert np.abs(error).max() < 1e-5 * np.abs(truth).max()
    assert result.samples < stream.samples


def test_corrupted_litebird_flags_are_refused(outside_data):
    shutil.copyfile(outside_data / "litebird/nohwp/tod/litebird_tod0000.h5", "cut.h5")
    with h5py.File("cut.h5", "r+") as file:
        file["flags_0001"][0] = np.minimum(file["flags_0001"][0], 255)
    with pytest.raises(sl.Refusal, match=r"cut\.h5.*flags_0001.*uint32"):
        imported(["cut.h5"])


def test_medicina_scan_goes_through_to_a_map(outside_data):
    path = outside_data / "radio/med_data.fits"
    with pytest.raises(sl.Refusal, match="--unit"):
        imported([path], columns={"signal": "Ch0"})
    command("import --column signal=Ch0,Ch1 --unit counts --output tod.h5", path)
    command("noise tod.h5 --nside 4096 --output noise.h5")
    assert set(record("noise.h5")["detectors"]) == {"Ch0", "Ch1"}
    stream = sl.NoiseEstimate.read("noise.h5").apply(sl.read_stream("tod.h5"))
    assert stream.chunks[0].sample_rate_hz == pytest.approx(25, rel=1e-4)
    rows = fits.getdata(path, "DATA TABLE")
    pixels, inverse = np.unique(hp.ang2pix(512, np.pi / 2 - rows["decj2000"], rows["raj2000"]), return_inverse=True)
    values = sl.make_map(stream, sl.MapSettings(nside=512)).sky.values[0]
    assert np.array_equal(np.flatnonzero(values != hp.UNSEEN), pixels)
    assert np.abs(values[pixels]).max() < np.ptp(rows["Ch1"])
    binned = sl.make_map(replace(stream, chunks=stream.chunks[:1]), sl.MapSettings(nside=512, method="binned"))
    assert binned.sky.values[0, pixels] == pytest.approx(np.bincount(inverse, rows["Ch0"]) / np.bincount(inverse))


def planck_day(day, count=400, frame="ECLIPTIC"):
    theta, phi, psi = scan(count)
    common, own = np.arange(count) == 3, np.arange(count) == 5
    ticks = 2**40 + day * 10**7 + 2016 * np.arange(count)
    science = [fits.PrimaryHDU(), fits.table_to_hdu(Table({"OBT": ticks, "FLAG": common.astype("u1")}))]
    pointing = science[:]
    for name in ("LFI27M", "LFI27S"):
        science.append(
            fits.table_to_hdu(Table({name: phi, "FLAG": own.astype("u1")}, units={name: "K"}, meta={"EXTNAME": name}))
        )
        pointing.append(
            fits.table_to_hdu(
                Table({"THETA": theta, "PHI": phi, "PSI": psi}, meta={"EXTNAME": name, "COORDSYS": frame})
            )
        )
    names = [f"LFI_TOI_030-SCI_R2.00_OD{day:04d}.fits", f"LFI_TOI_030-PTG_R2.10_OD{day:04d}.fits"]
    for name, hdus in zip(names, (science, pointing), strict=True):
        fits.HDUList(hdus).writeto(name)
    return names


def test_planck_pairs():
    files = planck_day(91) + planck_day(92)
    stream = imported(sorted(files), psi_offsets_deg={"LFI27M": 90})
    assert (stream.frame, stream.unit, stream.detectors, len(stream.chunks)) == (
        "ecliptic",
        "K",
        ["LFI27M", "LFI27S"],
        4,
    )
    chunk = stream.chunks[0]
    assert chunk.sample_rate_hz == pytest.approx(32.5079365)
    assert np.flatnonzero(chunk.flags[:]).tolist() == [3, 5]
    assert chunk.psi[10:] == pytest.approx(scan(400)[2][10:] + np.pi / 2)
    assert np.array_equal(chunk.signal[10:], scan(400)[1][10:])
    with pytest.raises(sl.Refusal, match="PTG file is missing"):
        imported(files[:3])
    with pytest.raises(sl.Refusal, match="--frame"):
        imported(planck_day(93, frame=""))


@pytest.mark.parametrize("suffix", ["fits", "csv", "ecsv", "npz", "fits.gz"])
def test_tables_with_gaps(suffix):
    samples = np.r_[0:100, 103:200, 9000:9100]
    theta, phi, _ = scan(len(samples))
    columns = {"TIME": 1e9 + samples / 25, "RA": np.degrees(phi), "Dec": 90 - np.degrees(theta), "power": 1.0 * samples}
    name = f"scan.{suffix}"
    np.savez(name, **columns) if suffix == "npz" else Table(columns).write(name)
    settings = {"columns": {"signal": "power"}, "unit": "K", "time_unit": "s"}
    with pytest.raises(sl.Refusal, match="--angle-unit"):
        imported([name], **settings)
    first, second = imported([name], **settings, angle_unit="deg").chunks
    assert (len(first), len(second), first.sample_rate_hz) == (200, 100, pytest.approx(25))
    assert np.flatnonzero(first.flags[:]).tolist() == [100, 101, 102]
    assert np.array_equal(first.signal[103:], np.arange(103, 200))
    assert second.theta[:] == pytest.approx(theta[-100:])
    assert second.start_s == 1e9 + 360


@given(
    st.lists(st.tuples(*[st.floats(-1e12, 1e12)] * 3), min_size=1, max_size=6),
    st.sampled_from([",", ", ", ";", "\t", "  ", "|"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([[], ["Café run 7", ""], ["# a comment, with; much | in it"]]),
)
def test_text_tables_however_they_are_saved(rows, separator, encoding, newline, title):
    body = [separator.join(f"{value:.17e}" for value in row) for row in rows]
    body = [line.replace(".", ",") for line in body] if separator == ";" else body
    Path("table.txt").write_bytes(newline.join([*title, separator.join("abc"), *body, "", ""]).encode(encoding))
    columns = read_text_table(Path("table.txt"), "a table").columns
    assert list(columns) == ["a", "b", "c"]
    assert np.array_equal(np.transpose(list(columns.values())), rows)


def test_a_spreadsheet_with_a_row_of_units_and_decimal_commas():
    text = "time;ra;dec;signal;flag\n(s);(deg);(deg);(mK);-\n0,5;200,125;30;1,5;0\n1;200,250;31;2;{}\n"
    Path("scan.csv").write_text(text.format(0))
    stream = imported(["scan.csv"])
    assert (stream.unit, stream.chunks[0].sample_rate_hz) == ("mK", 2)
    assert np.degrees(stream.chunks[0].phi[:]) == pytest.approx([200.125, 200.25])
    Path("scan.csv").write_text(text.format(""))
    with pytest.raises(sl.Refusal, match="empty cells"):
        imported(["scan.csv"])


def write_csv(name, first_s=0.0, **more):
    theta, phi, _ = scan(50)
    Table({"time": first_s + np.arange(50) / 10, "theta": theta, "phi": phi} | more).write(name)
    return name


TOLD = {"unit": "K", "frame": "galactic", "angle_unit": "rad", "time_unit": "s"}


def test_each_detector_of_a_table_can_have_its_own_columns():
    ramp = np.arange(50.0)
    write_csv("wide.csv", A=ramp, B=-ramp, psiA=ramp / 50, psiB=ramp / 25, flags=ramp == 3)
    a, b = imported(["wide.csv"], columns={"signal": "A,B", "psi": "psiA, psiB"}, **TOLD).chunks
    assert (a.detector, a.signal[:][10], a.psi[:][10], a.flags[:][3]) == ("A", 10, 0.2, 1)
    assert (b.detector, b.signal[:][10], b.psi[:][10], b.flags[:][3]) == ("B", -10, 0.4, 1)
    with pytest.raises(sl.Refusal, match="one for each signal"):
        imported(["wide.csv"], columns={"signal": "A", "psi": "psiA,psiB"}, **TOLD)


@pytest.mark.parametrize(("second_s", "detectors"), [(0.0, ["a", "b"]), (2.0, ["a", "b"]), (4.5, ["signal"])])
def test_tables_of_the_same_times_are_different_detectors(second_s, detectors):
    files = [write_csv("a.csv", signal=np.ones(50)), write_csv("b.csv", second_s, signal=np.ones(50))]
    assert imported(files, **TOLD).detectors == detectors
    assert imported(files, **TOLD, simultaneous=False).detectors == ["signal"]


def test_like_named_tables_and_a_comma_in_a_name():
    for folder in "AB":
        Path(folder).mkdir()
        write_csv(f"{folder}/tod.ecsv", **{"power, raw": np.ones(50)})
    stream = imported(["A/tod.ecsv", "B/tod.ecsv"], columns={"signal": "power, raw"}, **TOLD)
    assert stream.detectors == ["A-tod", "B-tod"]


def test_units_are_asked_for_at_once_and_a_wrong_one_is_noticed(caplog):
    write_csv("a.csv", signal=np.ones(50))
    with pytest.raises(sl.Refusal, match=r"--angle-unit.*--time-unit.*--unit.*--frame"):
        imported(["a.csv"])
    imported(["a.csv"], **TOLD)
    assert not caplog.text
    imported(["a.csv"], **TOLD | {"angle_unit": "deg"})
    assert "if they are radians" in caplog.text
    write_csv("b.csv", signal=np.ones(50), phi=np.full(50, 200.0))
    with pytest.raises(sl.Refusal, match="'angle_unit' to deg"):
        imported(["b.csv"], **TOLD)


def test_columns_are_added_to_the_configs_and_given_once():
    write_csv("scan.csv", a=np.arange(50.0), b=-np.arange(50.0), rfi=np.arange(50) < 5)
    Path("config.yaml").write_text(yaml.safe_dump({"input": TOLD | {"columns": {"signal": "a", "flags": "rfi"}}}))
    call("import scan.csv --config config.yaml --column signal=b --output tod.h5")
    (chunk,) = sl.read_stream("tod.h5").chunks
    assert (chunk.detector, chunk.flags[:].sum()) == ("b", 5)
    with pytest.raises(sl.Refusal, match="signal=A,B"):
        call("import scan.csv --config config.yaml --column signal=a --column signal=b --output tod.h5")


def test_settings_reach_a_stream_or_get_a_notice(caplog):
    (theta, phi, _), plate_psi = scan(50), 0.7 * np.arange(50)
    fields = {"signal": theta, "theta": theta, "phi": phi, "psi": 0.5 + plate_psi, "plate_psi": plate_psi}
    write_by_hand("raw.h5", {"d/0": fields | {"flags": np.arange(50) % 4, "sample_rate_hz": 10}})
    (chunk,) = imported(["raw.h5"], flag_mask=1, iau=True, sample_rate_hz=20).chunks
    assert np.array_equal(chunk.flags[:], np.arange(50) % 2)
    assert (chunk.psi[:] - chunk.plate_psi[:])[::2] == pytest.approx(-0.5)
    assert "ignored sample_rate_hz" in caplog.text


def test_relabelling_litebirds_pointing_gets_a_notice(outside_data, caplog):
    assert peer_set(outside_data / "litebird" / "nohwp", frame="galactic").frame == "galactic"
    assert "no rotation" in caplog.text


def test_a_header_that_contradicts_the_columns_names_gets_a_notice(caplog):
    theta, phi, _ = scan(50)
    Table({"ra": phi, "dec": theta - np.pi / 2, "signal": phi}, meta={"COORDSYS": "GALACTIC"}).write("scan.fits")
    assert imported(["scan.fits"], unit="K", angle_unit="rad", sample_rate_hz=1).frame == "equatorial"
    assert "'COORDSYS' says galactic" in caplog.text
