"""Weights, pure B modes and small patches, against skies and noise that healpy and numpy draw."""

import tracemalloc
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from astropy.table import Table
from skyloom.spectra.estimator import Estimator
from skyloom.spectra.footprint import footprint_of
from skyloom.spectra.harmonics import PAIRS
from support import call


def observed(values, variance):
    """With the covariance of a map that skyloom made, in which Q and U have twice the variance of I."""
    sky = sl.SkyMap.from_array(values, unit="uK", frame="galactic")
    factors = [1] if len(sky.columns["values"]) == 1 else [1, 0, 0, 2, 0, 2]
    ones = np.ones(len(variance))
    columns = {"covariance": np.outer(factors, variance), "hits": ones.astype(int), "rcond": ones}
    return replace(sky, columns=sky.columns | columns)


def cap(nside, lowest=-0.2):
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return x + 0.3 * z > lowest


def test_windows_are_the_response_to_each_mode_of_the_sky():
    """With rough weights and pure B, so that every kernel differs. The sum over m takes the place of an average."""
    nside, ell = 8, 5
    blank = sl.SkyMap.from_array(np.zeros((3, 12 * nside**2)))
    area = footprint_of([blank], sl.SkyMap.from_array(cap(nside)), 35)
    variance = np.random.default_rng(0).uniform(1, 3, (2, len(area.pixels)))
    estimator = Estimator(area, True, variance=variance, pure_b=True, bin_width=5, threads=1)

    def modes(field):
        for m, phase in [(0, 1), *((m, part * 0.5**0.5) for m in range(1, ell + 1) for part in (1, 1j))]:
            alm = np.zeros((3, hp.Alm.getsize(ell)), complex)
            alm[field, hp.Alm.getidx(ell, ell, m)] = phase
            yield hp.alm2map(alm, nside)[:, area.pixels]

    for y, (i, j) in enumerate(PAIRS):
        response = sum(map(estimator, modes(i), modes(j))) * (1 if i == j else 2)
        rows = [1, 2] if y in (1, 2) else [y]
        # The windows leave out that the mean intensity is removed.
        assert response[rows] == pytest.approx(estimator.windows[rows, :, y, ell], abs=3e-3 if i == 0 else 1e-12)


def test_pure_b_holds_no_e_though_the_cut_is_blank():
    nside, rng = 32, np.random.default_rng(0)
    ell = hp.Alm.getlm(2 * nside)[0]
    e_mode = (rng.standard_normal((len(ell), 2)) @ [1, 1j]) * (ell >= 2) / (ell + 3)
    values = np.where(cap(nside), hp.alm2map([0 * e_mode, e_mode, 0 * e_mode], nside), hp.UNSEEN)
    sl.write_map("e.fits", sky := sl.SkyMap.from_array(values))
    call("spectrum e.fits --pure-b --apodise-deg 20 --bin-width 10 --lmax 51 --threads 1 -o pure.ecsv")
    pure = Table.read("pure.ecsv")
    plain = sl.power_spectrum(sky, apodise_deg=20, bin_width=10, lmax=51, threads=1).power
    assert np.abs(pure["BB"] / pure["EE"]).max() < 1e-4
    assert np.abs(plain["BB"] / plain["EE"]).max() > 3e-3
    # Only the plain estimator takes back the E that leaked into B, so on one sky their bands scatter about each other.
    assert np.mean(pure["EE"].value / plain["EE"]) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("sky_rms", "best"), [(0, "inverse-variance"), (300, "uniform")])
def test_auto_weights_match_the_better_of_the_others(sky_rms, best):
    rng, z = np.random.default_rng(0), hp.pix2vec(8, np.arange(768))[2]
    variance = np.where(z > 0.5, 1.0, 100.0)
    maps = rng.standard_normal((150, 1, 768)) * np.sqrt(variance + sky_rms**2)
    scatter = {}
    for weights in ("uniform", "inverse-variance", "auto"):
        estimator = Estimator.for_maps([observed(maps[0], variance)], None, 0, weights, bin_width=5, threads=1)
        bands = np.array([estimator(values)[0] for values in maps[1:]])
        scatter[weights] = bands.std(axis=0).mean()
        share = estimator.weighting.weights[0] ** 2
        white = (np.average(variance, weights=share) + sky_rms**2) * hp.nside2pixarea(8)
        assert bands.mean(axis=0) == pytest.approx(white, abs=4 * bands.std(axis=0).max() / 149**0.5)
    assert scatter["auto"] < 1.1 * scatter[best] < 0.8 * max(scatter.values())


@pytest.mark.parametrize("options", [{"weights": "inverse-variance"}, {"weights": "auto", "pure_b": True}])
def test_one_barely_seen_pixel_does_not_rule(options):
    values, variance = np.random.default_rng(0).standard_normal((3, 3072)), np.ones(3072)
    clean = sl.power_spectrum(observed(values, variance), bin_width=16, threads=1).power
    values[:, 1000], variance[1000] = 300, 300**2
    sky = observed(values, variance)
    weighted, uniform = (sl.power_spectrum(sky, bin_width=16, threads=1, **own).power for own in (options, {}))
    for name in ("TT", "EE", "BB"):
        assert weighted[name][-1] == pytest.approx(clean[name][-1], rel=0.1)
        assert uniform[name][-1] > 10 * clean[name][-1]


def test_a_small_patch_needs_no_full_sky():
    """A cross-spectrum of white noise with itself has a known level."""
    nside = 256
    pixels = np.sort(hp.query_disc(nside, hp.ang2vec(1.2, 0.01), np.radians(6)))
    values = np.random.default_rng(0).standard_normal((1, len(pixels)))
    columns, solved = {"values": values[:, ::-1]}, np.ones(len(pixels), bool)
    sky = sl.SkyMap(nside=nside, frame=None, unit=None, pixels=pixels[::-1], solved=solved, columns=columns)
    coarse = sl.SkyMap.from_array(np.ones(48))
    tracemalloc.start()
    power = sl.power_spectrum(sky, mask=coarse, bin_width=170, lmax=511, apodise_deg=1, threads=1).power["TT"]
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert power.mean() == pytest.approx(hp.nside2pixarea(nside), rel=0.2)
    assert peak_bytes < 50e6


@pytest.mark.parametrize(
    ("stokes", "options", "words"),
    [
        (3, {"pure_b": True}, "'apodise_deg' to at least 29"),
        (1, {"pure_b": True}, "no Q and U"),
        (1, {"weights": "inverse-variance"}, "II_COV"),
        (1, {"weights": "hits"}, "'weights' is 'hits'"),
        (1, {"weights": "auto", "pseudo": True}, "'pseudo'"),
    ],
)
def test_refusals(stokes, options, words):
    with pytest.raises(sl.Refusal, match=words):
        sl.power_spectrum(sl.SkyMap.from_array(np.ones((stokes, 768))), mask=cap(8), **options)
