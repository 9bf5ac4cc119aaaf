"""What figures and pages show, read back from their artists and their text."""

import json
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from astropy.io import fits
from astropy.wcs import WCS
from skyloom.core.files import create_hdf5
from skyloom.core.tables import write_table
from skyloom.ensembles.nulls import write_null_tests
from skyloom.plots.canvas import Pixels, panels, show_map
from skyloom.plots.ensembles import correlation_figure, nulls_figure
from skyloom.plots.notation import number_text
from skyloom.plots.runs import timings_figure
from skyloom.plots.sky import mask_figure
from skyloom.plots.spectra import spectrum_figure, variants_figure
from skyloom.spectra.files import write_spectrum, write_theory
from support import call

BANDS = {"ell_min": np.array([2, 5]), "ell_max": np.array([4, 7])}
TO_D_ELL = np.array([2 * 5, 5 * 8]) / (2 * np.pi)


def drawn(artists, label):
    (artist,) = [one for one in artists if one.get_label() == label]
    return artist


def test_theory_is_drawn_through_the_windows_in_the_tables_unit():
    windows = np.zeros((2, 2, 2, 12))
    windows[0, 0, 0, 9] = 0.5  # the first band of TT sees only l = 9...
    windows[0, 1, 1, 3] = 2  # ...and the second only EE
    power = {"TT": np.ones(2), "EE": np.ones(2)}
    write_spectrum(Path("cl.ecsv"), sl.Spectrum(**BANDS, power=power, unit="mK", windows=windows))
    write_theory(Path("theory.ecsv"), 1e6 * np.outer([10, 1, 0, 0], np.arange(10)))
    panel = spectrum_figure([Path("cl.ecsv"), Path("theory.ecsv")]).axes[0]
    bars = np.array(drawn(panel.collections, "theory, in these bands").get_segments())
    assert bars[:, 0, 1] == pytest.approx(TO_D_ELL * [45, 6])
    assert panel.get_ylabel().endswith("[mK²]")


def test_the_noise_curve_does_not_flatten_the_band_powers():
    power = {"TT": 1 / TO_D_ELL, "TT_error": 0.1 / TO_D_ELL, "TT_noise_bias": np.full(2, 1e4)}
    write_spectrum(Path("cl.ecsv"), sl.Spectrum(**BANDS, power=power, unit="uK"))
    assert spectrum_figure([Path("cl.ecsv")]).axes[0].get_ylim() == pytest.approx((0.9, 1.1), abs=0.02)


def test_variants_are_drawn_with_their_own_names_and_errors():
    paths = [Path(name, "ensemble/bandpowers.ecsv") for name in ("low", "high")]
    for path, error, unit in zip(paths, (3, 5e-6), ("uK", "mK"), strict=True):
        write_spectrum(path, sl.Spectrum(**BANDS, power={"TT": np.ones(2), "TT_error": error / TO_D_ELL}, unit=unit))
    figure = variants_figure(paths)
    assert [text.get_text() for text in figure.legends[0].texts] == ["low", "high"]
    assert np.array([line.get_ydata() for line in figure.axes[1].lines]) == pytest.approx(np.array([[3, 3], [5, 5]]))


def test_maps_are_projected_as_healpy_projects_them():
    values, (whole, patch) = np.arange(768.0), panels(1, 2)[1]
    show_map(whole, values, "", None)
    expected = hp.projector.MollweideProj(xsize=1000).projmap(values, lambda *v: hp.vec2pix(8, *v))
    assert np.mean((whole.images[0].get_array() == expected)[np.isfinite(expected)]) > 0.95
    disc = hp.query_disc(256, hp.ang2vec(70, 40, lonlat=True), 0.05)
    for coordinate, towards in zip(hp.pix2ang(256, disc, lonlat=True), ((300, 100), (500, 300)), strict=True):
        show_map(patch, Pixels(256, disc, coordinate), "", None)
        image = patch.images[-1].get_array()  # east is to the left, and its rows run from the south
        assert image[towards] > image[300, 300] + 1


@pytest.mark.parametrize(("letter", "frame"), [("G", "galactic"), ("E", "barycentricmeanecliptic")])
def test_a_wide_map_gets_a_flat_image_with_true_coordinates(letter, frame):
    values = np.where(np.arange(768) % 7, np.arange(768.0), hp.UNSEEN)
    hp.write_map("wide.fits", values, coord=letter, column_units="uK", dtype=float)
    call("plot flat wide.fits -o image.fits")
    image, header = fits.getdata("image.fits", header=True)
    places = WCS(header).pixel_to_world(*np.indices(image.shape)[::-1]).transform_to(frame).spherical
    expected = values[hp.ang2pix(8, places.lon.deg, places.lat.deg, lonlat=True)]
    assert np.array_equal(np.nan_to_num(image, nan=hp.UNSEEN), expected)


def write_record(name, **entries):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(json.dumps({"format": "skyloom-record", "settings": {}, "peak_memory_mb": 1} | entries))
    return Path(name)


def test_an_ensembles_batches_are_one_bar_of_the_timings():
    names = ("map.json", "ensemble/batches/1-4.json", "ensemble/batches/5-6.json")
    panel = timings_figure([write_record(name, seconds=2**n) for n, name in enumerate(names)]).axes[0]
    assert [bar.get_width() for bar in panel.patches] == [1, 6]


def test_the_summary_opens_on_all_warnings_and_keeps_them_text():
    write_record("noise.json", warnings=["<script>bad law"])
    for batch in ("1-4", "5-6"):
        write_record(f"ensemble/{batch}.json", warnings=["slow solve"])
    write_spectrum(Path("cl.ecsv"), sl.Spectrum(**BANDS, power={"TT": [123, 456] / TO_D_ELL}, unit="uK"))
    call("plot spectrum cl.ecsv --caption '<i>a caption' -o bands.png")
    call("plot summary bands.png cl.ecsv noise.json ensemble/1-4.json ensemble/5-6.json --notice odd! -o page.html")
    page = Path("page.html").read_text()
    places = [page.index(text) for text in ("odd!", "&lt;script&gt;bad law", "slow solve", "a caption", "<td>456")]
    assert places == sorted(places)
    assert [page.count(text) for text in ("slow solve", "<script>", "<i>")] == [1, 0, 0]


def test_null_tests_are_a_table_under_their_overall_probability():
    simulated = np.random.default_rng(0).normal(10, 1, (39, 1, 2))
    measured = {"halves": np.full((1, 2), 10.0), "periods": np.full((1, 2), 30.0)}
    write_null_tests(Path("nulls.ecsv"), measured, dict.fromkeys(measured, simulated), "map", has_noise=True)
    call("plot summary nulls.ecsv -o page.html")
    page = Path("page.html").read_text()
    assert "Overall probability: <mark>0.025</mark>" in page  # the worst of 40
    assert "<td>periods<td><mark>0.025</mark>" in page
    assert "<td>halves<td><mark>" not in page


def test_null_spectra_and_correlations_are_in_units_of_the_errors():
    columns = BANDS | {"ell": [3, 6], "difference": ["halves"] * 2, "TT": [4.0, -3.0], "TT_error": [2.0, 1.0]}
    write_table(Path("nulls.ecsv"), "null-spectra", columns)
    assert list(nulls_figure([Path("nulls.ecsv")]).axes[0].lines[0].get_ydata()) == [2, -3]
    with create_hdf5(Path("covariance.h5"), "covariance") as file:
        file.attrs["spectra"] = ["TT"]
        file.update(covariance=np.reshape([4.0, -3, -3, 9], (1, 2, 1, 2)), realisations=[1, 2, 3])
    image = correlation_figure([Path("covariance.h5")]).axes[0].images[0].get_array()
    assert image.tolist() == [[1, -0.5], [-0.5, 1]]


def test_a_masks_figure_states_the_sky_that_it_keeps():
    hp.write_map("mask.fits", np.arange(768) % 4 > 0, dtype=float)
    assert mask_figure([Path("mask.fits")]).axes[0].get_title() == "Weights: 75% of the sky"


def test_numbers_are_written_as_in_a_paper():
    texts = [number_text(value) for value in (0, 1234.5, 1e-6, -2.5e-7, 9.9999e7, 0.01234)]
    assert texts == ["0", "1230", "10⁻⁶", "\N{MINUS SIGN}2.5\N{MULTIPLICATION SIGN}10⁻⁷", "10⁸", "0.0123"]
