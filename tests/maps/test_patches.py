import tracemalloc
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from skyloom.commands.describe import describe
from skyloom.maps.images import write_image
from skyloom.maps.writer import partial_advice
from support import command

ASTROPY_FRAMES = {"equatorial": "icrs", "galactic": "galactic", "ecliptic": "barycentricmeanecliptic"}


def patch(nside, lon_deg, lat_deg, radius_deg, frame="galactic"):
    """Shuffled pixels whose I is their number. One is seen but not solved."""
    pixels = hp.query_disc(nside, hp.ang2vec(lon_deg, lat_deg, lonlat=True), np.radians(radius_deg))
    pixels = np.random.default_rng(0).permutation(pixels)
    ones = np.ones(len(pixels))
    columns = {"values": np.outer([1.0, 2, -3], pixels), "hits": pixels % 7 + 1, "rcond": ones / 2}
    columns["covariance"] = np.outer(np.arange(1, 7), ones)
    return sl.SkyMap(nside=nside, frame=frame, unit="K", pixels=pixels, solved=pixels != pixels[0], columns=columns)


@pytest.mark.parametrize("name", ["part.fits", "part.fits.gz"])
def test_a_partial_file_holds_what_a_full_one_does(name):
    sky = replace(patch(32, 10, 20, 15), pointing="bilinear")
    sl.write_map(name, sky, partial=True)
    assert (Path(name).read_bytes()[:2] == b"\x1f\x8b") == name.endswith(".gz")
    assert len(fits.getdata(name)) == len(sky.pixels)
    assert np.array_equal(hp.read_map(name, field=(0, 1, 2), partial=True), sky.values)
    again = sl.read_map(name)
    assert (again.partial, again.pointing, again.frame, again.unit) == (True, "bilinear", "galactic", "K")
    for column in ("values", "hits", "covariance", "rcond"):
        assert np.array_equal(getattr(again, column), getattr(sky, column))


def test_partial_is_suggested_only_where_it_saves_much():
    assert "--partial" in partial_advice(patch(2048, 0, 0, 0.2))
    assert partial_advice(patch(16, 0, 0, 10)) is None
    assert partial_advice(patch(256, 0, 0, 100)) is None


@pytest.mark.parametrize("frame", ASTROPY_FRAMES)
@pytest.mark.parametrize(("lon_deg", "lat_deg"), [(94, 22), (0, -50), (10, 90)])
def test_astropy_finds_each_image_pixel_where_its_value_came_from(frame, lon_deg, lat_deg):
    sky = patch(64, lon_deg, lat_deg, 8, frame)
    write_image(Path("image.fits"), sl.cutout(sky))
    with fits.open("image.fits") as hdus:
        assert [hdu.name for hdu in hdus] == ["I", "Q", "U", "HITS"]
        image, wcs = hdus[0].data, WCS(hdus[0].header)
        y, x = np.nonzero(np.isfinite(image))
        there = wcs.pixel_to_world(x, y).transform_to(ASTROPY_FRAMES[frame]).spherical
        # The two libraries' ecliptics differ by a trifle, which moves a few centres over an edge.
        assert np.mean(hp.ang2pix(64, there.lon.deg, there.lat.deg, lonlat=True) == image[y, x]) > 0.998
        assert set(image[y, x]) == set(sky.pixels[sky.solved])
        assert np.array_equal(hdus["U"].data, -3 * image, equal_nan=True)
        assert np.array_equal(hdus["HITS"].data[y, x], image[y, x] % 7 + 1)
        assert np.linalg.det(wcs.pixel_scale_matrix) < 0  # east is to the left


def test_large_image_pixels_keep_a_small_source():
    sky = patch(256, 40, 30, 6)
    source = hp.ang2pix(256, 41.3, 31.1, lonlat=True)
    sky = replace(sky, columns={"values": 1.0 * (sky.pixels == source)[None]})
    (hdu,) = sl.cutout(sky, centre_deg=(40, 30), size_deg=6, pixel_arcmin=60)
    x, y = WCS(hdu.header).world_to_pixel(SkyCoord(41.3, 31.1, unit="deg", frame="galactic"))
    assert hdu.data.shape == (6, 6)
    assert hdu.data[round(float(y)), round(float(x))] == pytest.approx(hp.nside2pixarea(256, degrees=True), rel=0.2)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({}, "--centre-deg"),
        ({"centre_deg": (0, 91)}, "latitude"),
        ({"size_deg": 90, "pixel_arcmin": 0.01, "centre_deg": (0, 0)}, "raise"),
    ],
)
def test_images_that_cannot_be_made(options, word):
    with pytest.raises(sl.Refusal, match=word):
        sl.cutout(sl.SkyMap.from_array(np.ones(768), frame="galactic"), **options)


def test_a_patch_at_the_largest_nside_stays_small():
    sky = patch(8192, 200, -30, 0.3)
    tracemalloc.start()
    sl.write_map("a.fits", sky, partial=True)
    assert f"{sky.solved.sum()} pixels solved" in describe(Path("a.fits"))[1]
    sl.cutout(sl.read_map("a.fits"))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 5e7
    sl.write_map("b.fits", sky, partial=True)
    command("difference a.fits b.fits --output null.fits")
    assert len(fits.getdata("null.fits")) == sky.solved.sum()
    command("cutout a.fits --centre-deg 200 -30 --size-deg 0.5 --pixel-arcmin 0.5 --output image.fits.gz")
    assert fits.getdata("image.fits.gz").shape == (60, 60)
