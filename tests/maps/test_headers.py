"""What a map's header and the names of its columns say."""

import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from astropy.io import fits
from astropy.table import Table


def saved(columns, units=None, primary=(), **keys):
    table = Table(
        {name: np.full(48, value) if np.isscalar(value) else value for name, value in columns.items()}, units=units
    )
    table.meta.update({"ORDERING": "RING", "NSIDE": 2} | keys)
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(dict(primary))), fits.table_to_hdu(table)]).writeto(
        "m.fits", overwrite=True
    )
    return "m.fits"


@pytest.mark.parametrize(
    ("names", "expected", "notice"),
    [
        ("TEMPERATURE Q_POLARISATION U_POLARISATION N_OBS", [1, 2, 3], None),
        ("I_MEAN Q_MEAN U_MEAN I_RMS Q_RMS U_RMS", [1, 2, 3], None),
        ("HITS STOKES_U STOKES_Q STOKES_I", [4, 3, 2], None),
        ("CMB Q U", [1, 2, 3], None),
        ("Q_POLARISATION U_POLARISATION", [0, 1, 2], "no intensity"),
        ("GAL020 GAL040 GAL060", [1], "ignored GAL040, GAL060"),
        ("I_STOKES Q_STOKES", [1], "ignored Q_STOKES"),
        ("HITS", [1], "says otherwise"),
    ],
)
def test_columns_are_found_by_name(names, expected, notice, caplog):
    sky = sl.read_map(saved({name: float(n) for n, name in enumerate(names.split(), 1)}))
    assert sky.values[:, 0].tolist() == expected
    assert notice in caplog.text if notice else not caplog.text


def test_a_column_can_be_chosen(caplog):
    name = saved({"GAL020": 1.0, "GAL040": 2.0, "GAL060": 3.0})
    chosen = [sl.read_map(name, column=column).values[:, 0].tolist() for column in ("gal040", 2, "GAL060,GAL020,1")]
    assert (chosen, caplog.text) == ([[2], [3], [3, 1, 2]], "")
    with pytest.raises(sl.Refusal, match="did you mean 'GAL060'"):
        sl.read_map(name, column="GAL60")


def test_units_convention_and_frame_wherever_they_are_stated():
    covariance = {f"{pair}_COV": 1e-6 * n for n, pair in enumerate(["II", "IQ", "IU", "QQ", "QU", "UU"], 1)}
    units = {"I": "mK", "Q": "uK", "U": "K"} | dict.fromkeys(covariance, "K2")
    columns = {"I": 1.0, "Q": 2000.0, "U": 0.003, "HITS": 5} | covariance
    sky = sl.read_map(saved(columns, units, {"POLCCONV": "IAU", "COORDSYS": "GALACTIC"}))
    assert (sky.frame, sky.unit, sky.values[:, 0]) == ("galactic", "mK", pytest.approx([1, 2, -3]))
    assert sky.covariance[:, 0] == pytest.approx([1, 2, -3, 4, -5, 6])


def test_marks_of_missing_pixels():
    third = np.arange(48) == 3
    for values, keys in (
        (np.where(third, -999.9, 1).astype("f4"), {"BAD_DATA": -999.9}),
        (np.ma.array([1] * 48, mask=third), {}),
    ):
        assert np.array_equal(sl.read_map(saved({"T": values}, **keys)).values[0], np.where(third, hp.UNSEEN, 1))


def test_a_range_of_pixels():
    sky = sl.read_map(saved({"T": np.ones(12)}, FIRSTPIX=20, LASTPIX=31, OBJECT="PARTIAL"))
    assert (sky.nside, sky.pixels.tolist()) == (2, list(range(20, 32)))


@pytest.mark.parametrize(
    ("columns", "keys", "word"),
    [
        ({"PIXEL": [3, 4, 3], "T": [1.0, 2, 3]}, {}, "twice"),
        ({"PIXEL": [-1, 4], "T": [1.0, 2]}, {}, "outside"),
        ({"T": 1.0}, {"BEAMFWHM": -5}, "BEAMFWHM"),
        ({"T": np.ones(50)}, {}, "50 pixels"),
    ],
)
def test_faulty_maps_are_refused(columns, keys, word):
    with pytest.raises(sl.Refusal, match=word):
        sl.read_map(saved(columns, **keys))


@pytest.mark.parametrize("unit", ["\u00b5V", "\u03a9 \u00e9a", "\u212b12"])
def test_a_unit_that_is_not_ascii_comes_back(unit):
    sl.write_map("m.fits", sl.SkyMap.from_array(np.ones(48), unit=unit))
    assert sl.read_map("m.fits").unit == unit


def test_zeros_without_hits_get_a_notice(caplog):
    sl.read_map(saved({"T": np.arange(48.0), "HITS": 3}))
    assert not caplog.text
    sl.read_map(saved({"T": np.arange(48.0), "HITS": np.arange(48)}))
    assert "count as observed" in caplog.text
