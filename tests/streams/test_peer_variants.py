import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import skyloom as sl
from astropy.io import fits
from astropy.table import Table
from skyloom.streams.importers.registry import import_stream
from skyloom.streams.importers.settings import Input
from support import call, scan


def imported(*paths, **settings):
    return import_stream(list(map(Path, paths)), Input(**settings))


@pytest.mark.parametrize(("name", "net"), [("v1", 50e-6), ("elev", 125e-6)])
def test_toast_format_1_and_tabulated_noise(outside_data, name, net):
    stream = imported(*(outside_data / "toast/processed" / name).glob("*.h5"))
    noise = stream.chunks[0].noise
    assert (noise.net, noise.knee_hz, noise.alpha) == pytest.approx((net, 0.05, -1), rel=0.01)
    sky = sl.make_map(stream, sl.MapSettings(nside=16, stokes="IQU", method="binned")).sky
    assert np.median(sky.columns["values"][:, sky.solved], axis=1) == pytest.approx([100e-6, 10e-6, -5e-6])
    assert np.degrees(stream.chunks[0].elevation[:5]) == pytest.approx(30)


def test_what_cannot_be_modelled_is_named(outside_data):
    with pytest.raises(sl.Refusal, match="demodulated"):
        imported(*(outside_data / "toast/processed/demod").glob("*.h5"))
    with pytest.raises(sl.Refusal, match="mueller_hwp"):
        imported(outside_data / "litebird/odd/nonideal.h5")
    assert imported(outside_data / "litebird/odd/nonideal.h5", ideal_plate=True).samples == 6000


def test_toast_times_decide_the_rate_and_the_gaps(outside_data, caplog):
    shutil.copyfile(next((outside_data / "toast/processed/v1").glob("*.h5")), "obs.h5")
    before = imported("obs.h5").chunks[0].angles(100, 110, polarised=True)
    with h5py.File("obs.h5", "r+") as file:
        file["shared/times"][:] = (np.arange(24_000) + 5 * (np.arange(24_000) >= 100)) / 8
    chunk = imported("obs.h5").chunks[0]
    assert (len(chunk), chunk.sample_rate_hz) == (24_005, pytest.approx(8))
    assert chunk.bad(100, 105).all()
    assert np.array_equal(chunk.angles(105, 115, polarised=True), before)
    assert "40 Hz" in caplog.text


@pytest.mark.parametrize("name", ["mjd", "jd", "iso_frac"])
def test_litebird_dates_in_any_format(outside_data, name):
    dated, plain = (imported(outside_data / f"litebird/odd/{stem}.h5").chunks[1] for stem in (name, "plain"))
    (theta, phi, psi), (_, plain_phi, plain_psi) = (chunk.angles(0, 3000, polarised=True) for chunk in (dated, plain))
    # The date only turns the scan about the ecliptic pole.
    assert theta == pytest.approx(plain.theta[:], abs=1e-5)
    assert np.abs(np.sin(psi - plain_psi)).max() < 1e-4
    assert np.ptp(np.sin(phi - plain_phi)) < 1e-4


@pytest.mark.parametrize(("name", "unit"), [("rj", "K_RJ"), ("mjysr", "MJy/sr")])
def test_litebird_in_other_units(outside_data, name, unit, caplog):
    stream = imported(outside_data / f"litebird/odd/{name}.h5")
    assert (stream.unit, stream.chunks[0].noise) == (unit, None)
    assert "net_ukrts" in caplog.text


def test_planck_hfi_with_a_mask_of_flags(caplog):
    theta, phi, psi = scan(100)
    flags = np.zeros(100, "u1")
    flags[[5, 6, 7]] = 1, 8, 17
    common = {"OBT": 2**40 + 363 * np.arange(100), "FLAG": 8 * (np.arange(100) == 3)}
    kinds = {"SCI": {"SIGNAL": phi, "FLAG": flags}, "PTG": {"THETA": theta, "PHI": phi, "PSI": psi}}
    names = [f"HFI_TOI_100-{kind}_R2.00_OD0091.fits" for kind in kinds]
    for name, columns in zip(names, kinds.values(), strict=True):
        tables = [Table(common), Table(columns, meta={"EXTNAME": "100-1a"})]
        fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, tables)]).writeto(name)
    for mask, bad in ((None, [3, 5, 6, 7]), (7, [3, 5, 7]), (0, [3])):
        (chunk,) = imported(*names, unit="K", frame="ecliptic", flag_mask=mask).chunks
        assert (chunk.detector, np.flatnonzero(chunk.bad(0, 100)).tolist()) == ("100-1a", bad)
    assert (chunk.sample_rate_hz, chunk.signal[:].tolist()) == (pytest.approx(65536 / 363), phi.tolist())
    assert caplog.text.count("--flag-mask") == 1


def test_toasts_mixing_matrix_becomes_a_shared_mode(outside_data):
    folder = outside_data / "toast/ground"
    call(f"import {folder}/common/rise-0-0.h5 {folder}/common/set-1-0.h5 --output tod.h5")
    stream = sl.read_stream("tod.h5")
    assert {len(chunk.noise.shared) for chunk in stream.chunks} == {1}
    sky = sl.make_map(stream, sl.MapSettings(nside=128, stokes="IQU"), threads=1).sky
    deep = sky.hits > np.median(sky.hits[sky.pixels[sky.solved]]) / 2
    errors_k = (sky.values - sl.read_map(folder / "input_sky.fits").values)[:, deep].std(axis=1)
    assert np.all(errors_k < [25e-6, 17e-6, 19.5e-6])
