from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from hypothesis import given
from hypothesis import strategies as st
from skyloom.core.frames import Angles
from skyloom.maps.pixels import nested_pixels
from skyloom.maps.resample import mask_weights, resampled


@given(st.booleans(), st.booleans(), st.sampled_from(["", ".gz"]), st.sampled_from([np.nan, hp.UNSEEN]), st.booleans())
def test_every_way_of_saving_a_map_reads_alike(nest, partial, suffix, blank, iau):
    sky = np.random.default_rng(0).standard_normal((3, 3072)).astype(np.float32)
    missing = np.arange(3072) % 5 == 0
    saved = np.where(missing, blank, sky * np.array([[1], [1], [-1 if iau else 1]]))
    options = {"nest": nest, "partial": partial, "coord": "G", "column_units": "K_CMB", "dtype": np.float32}
    header = [("POLCCONV", "IAU")] * iau
    hp.write_map(
        f"m.fits{suffix}",
        saved[:, hp.nest2ring(16, np.arange(3072))] if nest else saved,
        **options,
        extra_header=header,
        overwrite=True,
    )
    read = sl.read_map(f"m.fits{suffix}")
    assert (read.frame, read.unit) == ("galactic", "K")
    assert np.array_equal(read.values, np.where(missing, hp.UNSEEN, sky.astype(float)))


def test_a_truncated_map_is_refused():
    hp.write_map("m.fits", np.ones(3072), dtype=float)
    Path("m.fits").write_bytes(Path("m.fits").read_bytes()[:10_000])
    with pytest.raises(sl.Refusal, match=r"m\.fits.*truncated"):
        sl.read_map("m.fits")


@given(st.integers(0, 13), st.integers(0, 1000))
def test_pixel_numbers_are_healpys(order, seed):
    rng = np.random.default_rng(seed)
    theta = np.r_[
        np.arccos(rng.uniform(-1, 1, 5000)), 0, np.pi, rng.uniform(0, 1e-3, 50), np.pi - rng.uniform(0, 1e-3, 50)
    ]
    phi = np.r_[0, 2 * np.pi, -1e-20, rng.uniform(-4 * np.pi, 4 * np.pi, len(theta) - 3)]
    assert np.array_equal(nested_pixels(2**order, Angles(theta, phi)), hp.ang2pix(2**order, theta, phi, nest=True))


def test_rotation_of_a_polarised_map_agrees_with_harmonic_rotation():
    np.random.seed(0)  # noqa: NPY002 (healpy draws from the global generator)
    sky = hp.synfast(np.outer([1, 1, 1, 0], np.arange(6) > 1), 64, new=True)
    expected = hp.alm2map(hp.Rotator(coord="GE").rotate_alm(hp.map2alm(sky, lmax=5)), 16)
    assert (resampled(sl.SkyMap.from_array(sky, frame="galactic"), 16, "ecliptic") - expected).std() < 0.02 * sky.std()


def test_masks_of_another_nside_or_unknown_frame():
    keep = np.arange(768) != 100
    assert np.count_nonzero(mask_weights(sl.SkyMap.from_array(keep), 4, None) == 0) == 1
    assert np.array_equal(mask_weights(sl.SkyMap.from_array(keep), 16, None), hp.ud_grade(keep * 1.0, 16))
    with pytest.raises(sl.Refusal, match="mask-frame"):
        mask_weights(sl.SkyMap.from_array(keep), 8, "ecliptic")
