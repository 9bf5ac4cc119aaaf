"""Ensembles for data that they did not make: a smooth sky, noise that follows no law, and noise that is misjudged."""

from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
import sacc
import yaml
from astropy.table import Table
from ducc0.sht import synthesis_general
from support import call, power, record, scan, write_by_hand

COUNT, NSIDE, FWHM_ARCMIN = 60_000, 8, 600
ELL = np.arange(3 * NSIDE)
THEORY = 2 * np.pi * 1000 * (ELL >= 2) / np.maximum(ELL * (ELL + 1), 1)
CONFIG = {
    "input": {"files": ["data.h5"]},
    "simulation": {"sky": {"nside": NSIDE, "fwhm_arcmin": FWHM_ARCMIN, "cmb": "table.txt"}},
    "map": {"nside": NSIDE, "tolerance": 1e-4},
    "splits": {"pairs": ["halves"]},
    "spectrum": {"bin_width": 5, "beam_fwhm_arcmin": FWHM_ARCMIN},
}


def smooth_signal(rng, theory):
    """The sky at each sample's own direction, and its a_lm."""
    ell, m = hp.Alm.getlm(len(theory) - 1)
    alm = np.sqrt(theory[ell] / 2) * (rng.standard_normal((len(ell), 2)) @ [1, 1j])
    alm[m == 0] = alm[m == 0].real * np.sqrt(2)
    seen = hp.almxfl(alm, hp.gauss_beam(np.radians(FWHM_ARCMIN / 60), len(theory) - 1))
    places = np.column_stack(scan(COUNT)[:2])
    return synthesis_general(alm=seen[None], spin=0, lmax=len(theory) - 1, loc=places, epsilon=1e-8)[0], alm


def bumpy_noise(rng, net):
    """The bump lies where the scan puts l of about 10."""
    hz = np.fft.rfftfreq(2 * COUNT, 0.1)
    density = power(hz, net, 0.1, -1.5, 1e-3) * (1 + 6 * np.exp(-0.5 * ((hz - 0.8) / 0.2) ** 2))
    return np.fft.irfft(np.fft.rfft(rng.standard_normal(2 * COUNT)) * np.sqrt(10 * density))[:COUNT]


def write_data(signal, name="data.h5"):
    theta, phi, _ = scan(COUNT)
    write_by_hand(name, {"a/0": {"signal": signal, "theta": theta, "phi": phi, "sample_rate_hz": 10.0}})


def configure():
    Path("table.txt").write_text("L TT EE BB TE\n" + "".join(f"{ell} 1000 0 0 0\n" for ell in ELL[2:]))
    Path("config.yaml").write_text(yaml.safe_dump(CONFIG))


def run_batch(count, options="", name="batch.h5"):
    sources = "--config config.yaml --like data.h5 --noise noise.h5"
    call(f"ensemble {sources} --first 1 --last {count} {options} --threads 1 -o {name}")


def make_maps(stream="data.h5"):
    for name, part in (("map", ""), ("half1", "--split half1"), ("half2", "--split half2")):
        call(f"map {stream} --noise noise.h5 --nside {NSIDE} --tolerance 1e-4 {part} --threads 1 -o {name}.fits")
    call("difference half1.fits half2.fits -o null.fits")


def debias(options="", batch="batch.h5"):
    call(f"debias {batch} --config config.yaml --map map.fits --difference null.fits {options} --threads 1 -o cl.ecsv")
    return Table.read("cl.ecsv"), " ".join(record("cl.ecsv")["warnings"])


def observe(net):
    rng = np.random.default_rng(0)
    signal, alm = smooth_signal(rng, THEORY)
    write_data(signal + bumpy_noise(rng, net))
    call(f"noise data.h5 --nside {NSIDE} --threads 1 -o noise.h5")
    configure()
    return signal, hp.alm2cl(alm)[2:17].reshape(3, 5).mean(axis=1)


def test_a_smooth_sky_is_drawn_smooth_and_loses_one_pixel_window():
    truth = observe(net=0.3)[1]
    assert record("noise.h5")["pointing"] == "bilinear"
    call(f"map data.h5 --noise noise.h5 --nside {NSIDE} --tolerance 1e-4 --threads 1 -o map.fits")
    alone = "--set splits.pairs=[] --set ensemble.content=signal"
    run_batch(30, f"{alone} --set ensemble.keep_streams=true")
    with h5py.File("streams/1_signal.h5") as file:
        assert len(np.unique(file["a/0/signal"][:])) > COUNT / 2
    call(f"debias batch.h5 --config config.yaml {alone} --map map.fits --threads 1 -o cl.ecsv")
    bands = Table.read("cl.ecsv")
    # The pixel window is 0.77 in the last band, where the mean of the realisations is good to 2%.
    assert bands["TT_transfer"][-1] == pytest.approx(1, abs=0.07)
    assert bands["TT"].value == pytest.approx(truth, rel=0.1)


def test_measured_noise_is_drawn_and_wrong_noise_is_noticed_and_crossed_out():
    signal, _ = observe(net=30)
    make_maps()
    run_batch(15)
    crossed = "--set spectrum.cross=halves --cross half1.fits --cross half2.fits"
    bands, warnings = debias("--sacc")
    assert not warnings
    assert Table.read("null_tests.ecsv").meta["noise_ratio"]["halves"] == pytest.approx(1, abs=0.3)
    loaded = sacc.Sacc.load_fits("cl.sacc.fits")
    _, values, covariance, rows = loaded.get_ell_cl("cl_00", *["skyloom_s0"] * 2, return_cov=True, return_ind=True)
    assert values == pytest.approx(bands["TT"].value)
    assert np.diag(covariance) == pytest.approx(bands["TT_error"].value ** 2)
    assert THEORY @ loaded.get_bandpower_windows(rows).weight == pytest.approx(bands["TT_input"].value)

    quiet_cross = debias(crossed)[0]
    write_data(signal + bumpy_noise(np.random.default_rng(1), 60), "loud.h5")
    make_maps("loud.h5")
    loud, warnings = debias()
    assert "times the power of its realisations" in warnings
    loud_cross = debias(crossed)[0]
    excess = loud["TT"][-1] - bands["TT"][-1]
    assert excess == pytest.approx(3 * bands["TT_noise_bias"][-1], rel=0.5)
    assert abs(loud_cross["TT"][-1] - quiet_cross["TT"][-1]) < 0.4 * excess


def test_batches_without_maps_give_the_same_band_powers():
    observe(net=30)
    make_maps()
    run_batch(3)
    run_batch(3, "--set ensemble.store_maps=false --map map.fits", "small.h5")
    stored, small = debias()[0], debias(batch="small.h5")[0]
    with h5py.File("small.h5") as file:
        assert "parts/all/maps" not in file
    for name in stored.colnames:
        assert small[name].value == pytest.approx(stored[name].value, rel=1e-6)
