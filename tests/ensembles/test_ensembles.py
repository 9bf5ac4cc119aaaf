import subprocess
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from astropy.table import Table
from scipy import stats
from skyloom.config.loading import merged
from skyloom.ensembles.nulls import overall_probabilities
from skyloom.ensembles.statistics import calibrate, pooled_chi_square
from support import call, command, fits_values, mixed_flags, noisy_chunk, record, write_by_hand

SMALL = {
    "simulation": {
        "sample_rate_hz": 2,
        "periods": 120,
        "period_s": 180,
        "spinner": {"step_arcmin": 180, "precession_deg": 20, "precession_periods": 40},
        "detectors": [{"net": 40, "knee_hz": 0.05}],
        "sky": {"nside": 16, "fwhm_arcmin": 240, "cmb": "table.txt"},
    },
    "map": {"nside": 16, "tolerance": 1e-9},
    "spectrum": {"bin_width": 6, "lmax": 31},
}
POLARISED = {
    "simulation": {
        "sky": {"polarised": True},
        "detectors": [{"name": str(a), "net": 40, "pol_angle_deg": a} for a in (0, 60, 120)],
    },
    "map": {"stokes": "IQU"},
}


def configure(*changes):
    Path("table.txt").write_text("L TT EE BB TE\n" + "".join(f"{ell} 1000 100 30 150\n" for ell in range(2, 100)))
    config = SMALL
    for change in changes:
        config = merged(config, change)
    Path("config.yaml").write_text(yaml.safe_dump(config))


def batch(first, last, options="", name="batch.h5", **how):
    line = f"ensemble --config config.yaml --first {first} --last {last} {options} --threads 1 --output {name}"
    command(line, **how) if how else call(line)
    with h5py.File(name) as file:
        return {key: values[:] for key, values in file["spectra"].items()}, file["expected"][:]


def test_leakage_that_swamps_ee_is_subtracted_and_not_divided_by():
    """Of three bands, the first loses power, the second keeps it, and the third gains 200 times its EE from I."""
    model, kept = np.outer([1000, 1, 0.1, 0, 0, 0], np.ones(3)), np.array([0.5, 1, 1])
    leaked = np.outer([0, 200, 200, 0, 0, 0], [0, 0, 1])
    draws = (kept * model + leaked) * np.random.default_rng(0).normal(1, 0.1, (400, 6, 3))
    calibration = calibrate({"signal": draws}, model)
    assert calibration.swamped.tolist() == [False, False, True]
    dusty = model + np.outer([0, 100, 100, 0, 0, 0], np.ones(3))
    assert calibration.debias(kept * dusty + leaked)[:3] == pytest.approx(dusty[:3], rel=0.05)


@pytest.mark.parametrize("changes", [{}, POLARISED], ids=["I", "IQU"])
def test_estimate_is_unbiased_and_its_errors_are_right(changes):
    """Realisations 1 to 300 calibrate; 301 to 500 are tested against the input spectrum."""
    configure(
        changes,
        {"simulation": {"circles": True}, "map": {"tolerance": 1e-6}, "splits": {"pairs": ["periods"] * (not changes)}},
    )
    spectra, expected = batch(1, 500)
    calibration = calibrate({kind: bands[:300] for kind, bands in spectra.items()}, expected)
    ell = np.arange(2, 32)
    truth = np.outer([1000, 100, 30, 150, 0, 0], (2 * np.pi / (ell * (ell + 1))).reshape(5, 6).mean(axis=1))[
        : len(expected)
    ]
    assert expected[:4] == pytest.approx(truth[:4], rel=0.02)
    errors = (calibration.debias(spectra["sum"][300:]) - truth).reshape(200, -1)
    pulls, size = errors / calibration.errors.ravel(), truth.size
    assert np.abs(pulls.mean(axis=0)).max() < 4 * np.sqrt(1 / 200 + 1 / 300)
    # Coverage needs more draws, so the two sets also change places.
    reverse = calibrate({kind: bands[300:] for kind, bands in spectra.items()}, expected)
    pooled = np.abs(np.append(pulls, (reverse.debias(spectra["sum"][:300]) - truth) / reverse.errors))
    assert np.mean(pooled < 1) == pytest.approx(0.683, abs=0.045)
    assert np.mean(pooled < 2) == pytest.approx(0.954, abs=0.025)
    precision = np.linalg.inv(calibration.covariance.reshape(size, size)) * (300 - size - 2) / 299  # Hartlap's factor
    chi_square = np.einsum("ki,ij,kj->k", errors, precision, errors).mean() / size
    print(chi_square, np.mean(pooled < 1), np.abs(pulls.mean(axis=0)).max())
    assert chi_square == pytest.approx(1, abs=4 * np.sqrt(2 / size * (1 / 200 + 1 / 300)))
    assert (calibration.noise_bias / calibration.errors).max() > 2  # so the test would notice its absence
    if not changes:
        nulls = spectra["null_periods"]

        def probability(null):
            return overall_probabilities(pooled_chi_square(null, nulls[:300]), np.array([5]))[0]

        assert stats.kstest([probability(null) for null in nulls[300:]], "uniform").pvalue > 0.001
        assert probability(3 * nulls[400]) < 0.01


def spectrum_of_stages(stream, options=""):
    call(f"map {stream} --nside 16 --tolerance 1e-9 {options} --output map.fits")
    call("spectrum map.fits --bin-width 6 --lmax 31 --beam-fwhm-arcmin 240 --pixel-window --output cl.ecsv")
    return Table.read("cl.ecsv")["TT"].value


def test_a_realisation_is_the_same_in_any_batch_on_any_ranks_and_through_the_stages():
    configure({"ensemble": {"keep_maps": True}})
    together, alone = batch(2, 4)[0], batch(3, 3, name="alone.h5", ranks=2)[0]
    for kind in ("noise", "signal", "sum"):
        assert alone[kind][0] == pytest.approx(together[kind][1], rel=1e-6)
    assert not Path("streams").exists()
    call("simulate --config config.yaml --realisation 3 --output tod.h5")
    call("average tod.h5 --output circles.h5")
    assert spectrum_of_stages("circles.h5") == pytest.approx(together["sum"][1, 0], rel=1e-6)
    assert fits_values("map.fits") == pytest.approx(fits_values("maps/3_sum.fits"), abs=1e-4)
    with h5py.File("batch.h5") as file:
        maps = np.array([fits_values(f"maps/{k}_noise.fits")[file["pixels"][:]] for k in (2, 3, 4)])
        assert file["mean/noise"][0] == pytest.approx(maps.mean(axis=0), abs=1e-4)
        assert file["squares/noise"][0] == pytest.approx(3 * maps.var(axis=0), rel=1e-4, abs=1e-3)


def test_imported_data_lend_their_pointing_flags_and_fitted_noise():
    flags = mixed_flags(np.random.default_rng(0), 100_000)
    write_by_hand("data.h5", {"a/0": noisy_chunk(100_000, flags=flags, net=77.0)}, unit="mK")
    call("noise data.h5 --nside 16 --output noise.h5")
    configure(
        {"input": {"files": ["data.h5"]}, "spectrum": {"beam_fwhm_arcmin": 240}, "ensemble": {"keep_streams": True}}
    )
    spectra, _ = batch(5, 5, "--like data.h5 --noise noise.h5")
    call("simulate --config config.yaml --realisation 5 --like data.h5 --noise noise.h5 --output tod.h5")
    assert spectrum_of_stages("tod.h5", "--noise noise.h5") == pytest.approx(spectra["sum"][0, 0], rel=1e-6)
    with h5py.File("streams/5_noise.h5") as file:
        assert np.array_equal(file["a/0/flags"], flags)
        assert file["a/0"].attrs["net"] == pytest.approx(1, rel=0.02)


def test_a_killed_batch_keeps_its_finished_realisations():
    configure({"simulation": {"circles": True}, "compute": {"threads": 1}})
    whole, _ = batch(1, 30, name="whole.h5")
    process = subprocess.Popen(
        ["skyloom", "ensemble", "--config", "config.yaml", "--first", "1", "--last", "30", "--output", "batch.h5"]
    )
    while not Path("batch.unfinished/3.h5").exists():
        assert process.poll() is None
        time.sleep(0.005)
    process.kill()
    process.wait()
    assert not Path("batch.h5").exists()
    resumed, _ = batch(1, 30)
    assert record("batch.h5")["resumed"][:3] == [1, 2, 3]
    assert resumed["sum"] == pytest.approx(whole["sum"], rel=1e-9)
    assert not Path("batch.unfinished").exists()
