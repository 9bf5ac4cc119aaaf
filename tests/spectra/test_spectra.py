import shlex
from functools import cache
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from astropy.table import Table
from skyloom.plots.spectra import spectrum_figure
from skyloom.spectra.estimator import Estimator
from skyloom.spectra.files import write_spectrum
from skyloom.spectra.theory import read_theory
from skyloom.spectra.windows import beam_window, pixel_window
from support import WMAP, WMAP_MASK, call

ORDER = ("TT", "EE", "BB", "TE", "TB", "EB")
HEALPY_ORDER = [0, 1, 2, 3, 5, 4]


@pytest.mark.parametrize(("bands", "reference"), [("W", "W_*_IQU"), ("W", "W_*_II"), ("WV", "WVxspec")])
def test_wmap_pseudo_spectra(outside_data, bands, reference):
    maps = [outside_data / WMAP.format(band) for band in bands]
    call("spectrum --pseudo --lmax 64 -o cl.ecsv --mask " + shlex.join(map(str, [outside_data / WMAP_MASK, *maps])))
    table, expected = Table.read("cl.ecsv"), hp.read_cl(next(outside_data.glob(f"spectra/cl_*_{reference}*")))
    for name, values in zip(ORDER, np.atleast_2d(expected), strict=False):
        assert np.abs(table[name] - values)[1:].max() < 1e-4 * np.abs(values).max()


@pytest.mark.parametrize("nside", [8, 32, 256, 1024])
def test_pixel_windows(outside_data, nside):
    expected = np.array(hp.read_cl(outside_data / f"pixel-windows/pixel_window_n{nside:04d}.fits"))[:, 2 : 3 * nside]
    error = np.abs(pixel_window(nside, 3 * nside - 1)[:, 2:] / expected - 1).max(axis=1)
    print(error)
    assert error.max() < 3e-3


def test_beam_is_healpys():
    assert beam_window(33, 700) == pytest.approx(hp.gauss_beam(np.radians(33 / 60), 700, pol=True).T[:2])


@cache
def skies(count, nside=32):
    ell = np.arange(3 * nside)
    shape = (ell >= 2) / (ell + 10.0) ** 2
    np.random.seed(0)  # noqa: NPY002 (healpy draws from the global generator)
    theory = np.outer([100, 4, 1, 10], shape)
    return theory, [hp.synfast(theory, nside, new=True, pol=True) for _ in range(count)]


@pytest.mark.parametrize("apodise_deg", [0, 3])
def test_masked_band_powers_return_to_their_full_sky_values(outside_data, apodise_deg):
    theory, maps = skies(100)
    mask = sl.read_map(outside_data / WMAP_MASK)
    estimator = Estimator.for_maps([sl.SkyMap.from_array(maps[0])], mask, apodise_deg, bin_width=9, threads=1)
    masked = np.mean([estimator(sky[:, estimator.area.pixels]) for sky in maps], axis=0)
    full = np.mean([hp.anafast(sky, lmax=64) for sky in maps], axis=0)[HEALPY_ORDER, 2:].reshape(6, 7, 9).mean(axis=2)
    print(np.abs(masked[:4] / full[:4] - 1).round(3))
    assert masked[:4] == pytest.approx(full[:4], rel=0.03)
    assert np.all(np.abs(masked[4:] - full[4:]) < 0.03 * np.sqrt(full[[0, 1]] * full[2]))
    assert masked[:4, 1:] == pytest.approx(np.tensordot(estimator.windows[:4, 1:, :4], theory, 2), rel=0.04)


def test_unseen_pixels_beam_units_and_windows():
    sky = skies(1)[1][0]
    hole = hp.pix2vec(32, np.arange(12288))[2] > 0.8
    smooth = hp.smoothing(sky, np.radians(2)) + np.array([[1e3], [0], [0]])
    header = [("BEAMFWHM", 120.0)]
    hp.write_map("a.fits", np.where(hole, hp.UNSEEN, smooth), column_units="mK", extra_header=header, dtype=float)
    hp.write_map("b.fits", np.where(hole, np.nan, smooth * 1e3), column_units="uK", extra_header=header, dtype=float)
    call("spectrum a.fits b.fits --bin-width 8 --lmax 57 --output cl.ecsv")
    table = Table.read("cl.ecsv")
    plain = sl.power_spectrum(sl.SkyMap.from_array(sky), mask=sl.SkyMap.from_array(~hole), bin_width=8, lmax=57)
    assert table.colnames == ["ell", "ell_min", "ell_max", *ORDER]
    assert (str(table["TT"].unit), table["ell_min"][0], table["ell_max"][0], table["ell"][0]) == ("mK2", 2, 9, 5.5)
    for name in ORDER[:3]:
        assert table[name].value == pytest.approx(plain.power[name], rel=0.03)
    with h5py.File("cl.windows.h5") as file:
        assert file["windows"][0, :, 0].sum(axis=1) == pytest.approx(1, abs=0.02)


def test_the_mask_is_turned_to_whichever_map_states_a_frame():
    values = np.random.default_rng(0).standard_normal(192)
    bare, framed = sl.SkyMap.from_array(values), sl.SkyMap.from_array(values, frame="ecliptic")
    mask = sl.SkyMap.from_array(np.arange(192) > 40, frame="galactic")
    crossed, alone = (sl.power_spectrum(*maps, mask=mask, threads=1) for maps in ((bare, framed), (framed,)))
    assert crossed.power["TT"] == pytest.approx(alone.power["TT"])


ELL = np.arange(2, 30)
DL = np.array([1000 + ELL, 0.1 * ELL, 0.01 * ELL, -0.5 * ELL**0.5])


def rows(columns, separator="  "):
    return "\n".join(separator.join(f"{value:.10E}" for value in row) for row in np.transpose(columns))


@pytest.mark.parametrize("form", ["camb", "planck", "csv", "fits", "bare"])
def test_spectrum_tables(form):
    cl, path, hints = DL * 2 * np.pi / (ELL * (ELL + 1)), Path("table.txt"), {}
    if form == "camb":
        path.write_text("#    L    TT    EE    BB    TE\n" + rows([ELL, *DL]))
    elif form == "planck":
        path.write_text("  L  TT  TE  EE  BB  PP\n" + rows([ELL, *DL[[0, 3, 1, 2]], ELL]), encoding="utf-8-sig")
    elif form == "csv":
        path.write_text("My C_l in K^2\n\nell;TT;EE;BB;TE\n" + rows([ELL, *cl * 1e-12], ";"), newline="\r\n")
    else:
        if form == "fits":
            hp.write_cl(path := Path("table.fits"), list(np.pad(cl, [(0, 0), (2, 0)])))
        else:
            path.write_text(rows([ELL, *cl]))
        with pytest.raises(sl.Refusal, match="table_unit"):
            read_theory(path)
        hints = {"unit": "uK", "kind": "cl" if form == "bare" else None}
    assert read_theory(path, **hints)[:, 2:] == pytest.approx(cl)


def test_a_flat_spectrum_is_drawn_flat_however_wide_its_bands():
    ell = np.arange(2, 34)
    bands = {"ell_min": ell[::8], "ell_max": ell[7::8]}
    power = (2 * np.pi * 900 / (ell * (ell + 1))).reshape(4, 8).mean(axis=1)
    write_spectrum(Path("cl.ecsv"), sl.Spectrum(**bands, power={"TT": power}, unit="uK"))
    assert np.array(spectrum_figure([Path("cl.ecsv")]).axes[0].lines[0].get_ydata(), float) == pytest.approx(900)


def test_a_pseudo_spectrum_leaves_no_earlier_windows_beside_it():
    sl.write_map("map.fits", sl.SkyMap.from_array(np.random.default_rng(0).normal(size=192), unit="uK"))
    for option, has_windows in (("", True), ("--pseudo", False)):
        call(f"spectrum map.fits {option} --threads 1 --output cl.ecsv")
        assert Path("cl.windows.h5").exists() == has_windows
