"""Gains and time constants in the rules, the ensembles and the figures."""

import shlex
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import skyloom as sl
import yaml
from calibration_cases import Year
from PIL import Image
from support import ROOT, call, fits_values, record, run

SURVEY = {
    "orbital_dipole": True,
    "gains": {"drift": 0.02, "drift_periods": 5},
    "circles": True,
    "periods": 40,
    "sample_rate_hz": 2,
    "spinner": {"step_arcmin": 540, "precession_periods": 20},
    "sky": {"nside": 4, "cmb": "none", "synchrotron_uk": 1000, "fwhm_arcmin": 1000},
    "detectors": [{"net": 20, "knee_hz": 0.01}],
}


def realised(config, options=""):
    """The signal and noise maps of the first realisation."""
    config = {"map": {"nside": 4}, "noise": {"model": "true"}, "ensemble": {"keep_maps": True}} | config
    Path("config.yaml").write_text(yaml.safe_dump(config))
    call(f"ensemble --config config.yaml {options} --first 1 --last 1 --threads 1 --output batch.h5")
    return [fits_values(f"maps/1_{kind}.fits") for kind in ("signal", "noise")]


@pytest.mark.parametrize("circles", [True, False])
def test_a_realisation_is_what_the_stages_give(circles):
    detectors = [SURVEY["detectors"][0] | {"time_constant_s": 1.0}]
    survey = SURVEY | {"circles": circles, "period_s": 3600 if circles else 180, "detectors": detectors}
    signal, noise = realised({"simulation": survey})
    settings = sl.MapSettings(nside=4, pointing="nearest", sources="none")
    stream = sl.calibrate(sl.simulate(survey | {"realisation": 1}), settings).stream
    assert signal + noise == pytest.approx(
        sl.make_map(stream if circles else sl.average(stream), settings).sky.values[0], abs=0.01
    )
    assert np.std(noise) < 0.1 * np.std(signal)


def test_an_ensemble_for_calibrated_files_holds_the_gains_errors():
    year = Year(nside=4)
    sl.write_stream("data.h5", sl.calibrate(year.stream(year.noisy(0)), year.settings).stream)
    config = {"input": {"files": ["data.h5"]}, "simulation": {"sky": SURVEY["sky"]}}
    config["spectrum"] = {"beam_fwhm_arcmin": 1000}
    (signal, noise), (same, more) = (
        realised(config | {"calibrate": {"enabled": enabled}}, "--like data.h5") for enabled in (False, True)
    )
    assert same == pytest.approx(signal)
    assert 0.1 * np.std(noise) < np.std(more - noise) < 30


def test_the_rules_calibrate_between_cleaning_and_the_rest():
    sl.write_stream("day.h5", Year(nside=1).stream(time_constant_s=0.5))
    Path("mask.fits").touch()
    config = {"input": {"files": ["day.h5"]}, "map": {"nside": 2}, "ensemble": {"realisations": 3, "content": "noise"}}
    Path("config.yaml").write_text(yaml.safe_dump(config | {"calibrate": {"enabled": True, "mask": "mask.fits"}}))
    lines = run("snakemake", "-s", ROOT / "Snakefile", "-np", "--cores", 1).stdout.splitlines()
    jobs = [shlex.split(line) for line in lines if " --output " in line]
    words = {Path(job[job.index("--output") + 1]).name: job for job in jobs}
    assert {"results/clean.h5", "--mask=mask.fits"} <= set(words["calibrated.h5"])
    assert all("results/calibrated.h5" in words[name] for name in ("noise.h5", "map.fits", "binned.fits"))
    assert {"--like=results/calibrated.h5", "calibrate.enabled=true"} <= set(words["1-3.h5"])
    assert "results/calibrated.json" in words["gains.png"] and "day.h5" in words["time_constants.png"]


def test_the_mask_is_the_column_that_is_named():
    year, keep = Year(nside=4), np.arange(192) // 16 != 5
    spoilt = np.where(keep[year.pixels], 0, np.random.default_rng(0).normal(0, 500, len(year.pixels)))
    sl.write_stream("raw.h5", year.stream(year.signal + spoilt))
    hp.write_map("mask.fits", [np.ones(192), keep], coord="E", column_names=["ALL", "CUT"], dtype=float)
    call("calibrate raw.h5 --nside 4 --mask mask.fits --mask-column CUT --threads 1 --output calibrated.h5")
    assert record("calibrated.h5")["gains"]["d0"] == pytest.approx(year.gains[0], rel=1e-4)


def test_importing_sets_a_time_constant_and_both_figures_are_drawn():
    year = Year(nside=4)
    sl.write_stream("raw.h5", year.stream(year.noisy(0), flags=year.period == 3))
    call("import raw.h5 --set 'input.time_constants_s={d0: 0.1}' --output tod.h5")
    assert sl.read_stream("tod.h5").chunks[0].time_constant_s == 0.1
    call("calibrate tod.h5 --nside 4 --threads 1 --output calibrated.h5")
    for kind, file in (("gains", "calibrated.json"), ("time-constants", "tod.h5")):
        call(f"plot {kind} {file} --output figure.png")
        pixels = np.array(Image.open("figure.png").convert("RGB"))
        assert np.count_nonzero(np.ptp(pixels, axis=2) > 50) > 1000  # coloured lines, and not bare axes
