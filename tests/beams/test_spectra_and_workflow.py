"""What becomes of a deconvolved map: its file, its spectra, its ensemble."""

import json
import re
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from astropy.io import fits
from astropy.table import Table
from beamed import coefficients, ellipse, random_sky
from skyloom.config.plan import Plan
from support import call, command, record

WINDOW = hp.gauss_beam(np.radians(14), 40, pol=True).T[:2] * np.linspace(1, 0.9, 41)  # no Gaussian


def under_window(alm):
    values = hp.alm2map([hp.almxfl(row, WINDOW[min(n, 1)]) for n, row in enumerate(alm)], 16)
    return replace(sl.SkyMap.from_array(values, frame="galactic", unit="uK"), beam_window=WINDOW, pointing="beams")


@pytest.mark.parametrize(("name", "partial"), [("map.fits", False), ("map.fits.gz", True)])
def test_spectra_remove_the_recorded_window_and_no_pixel_window(name, partial):
    ell = hp.Alm.getlm(40)[0]
    alm = random_sky(40) / WINDOW[0, ell] * (ell < 30)  # so that the map is not too red for a sum over pixels
    sl.write_map(name, under_window(alm), partial=partial)
    assert np.array_equal(fits.getdata(name, "BEAM")["POLARISATION"], WINDOW[1])
    found = sl.power_spectrum(sky := sl.read_map(name), bin_width=1, remove_pixel_window=True, threads=1)
    last = found.ell_max[-1]
    assert WINDOW[0, last + 1] < 0.025 <= WINDOW[0, last]
    for spectrum, expected in zip(("TT", "EE"), hp.alm2cl(alm), strict=False):
        assert found.power[spectrum] == pytest.approx(expected[2 : last + 1], rel=0.03)
    assert sl.power_spectrum(sky, pseudo=True, threads=1).power["TT"][20] == pytest.approx(
        hp.alm2cl(alm)[0, 20] * WINDOW[0, 20] ** 2, rel=1e-3
    )
    with pytest.raises(sl.Refusal, match=f"give at most {last}"):
        sl.power_spectrum(sky, lmax=32)


def test_a_deconvolved_map_without_its_window_is_refused():
    sl.write_map("map.fits", replace(under_window(random_sky(8)), beam_window=None))
    with pytest.raises(sl.Refusal, match="table BEAM is missing"):
        sl.read_map("map.fits")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"simulation": {}}, "finds no beams"),
        ({"spectrum": {"beam_fwhm_arcmin": 30}}, "contradicts"),
        ({"map": {"deconvolve_beams": True, "pointing": "nearest"}}, "built only for"),
        ({"simulation": {"detectors": [{"beam_file": "b.fits", "beam_axis_ratio": 2}]}}, "is the whole beam"),
    ],
)
def test_the_config_is_checked(changes, words):
    config = {"simulation": {"detectors": [{"beam_axis_ratio": 1.2}]}, "map": {"deconvolve_beams": True}}
    with pytest.raises(sl.Refusal, match=words):
        Plan(config | changes, is_module=True)


def test_the_workflow_with_an_ensemble():
    """The rules are read by Snakemake; their commands then run in this process, which saves their start-up."""
    hp.write_alm("blm.fits", coefficients(ellipse(1400, 1.3, 60), 32)[0], lmax=32, mmax=10, mmax_in=10)
    simulation = {
        "sample_rate_hz": 2,
        "periods": 64,
        "period_s": 120,
        "spinner": {"step_arcmin": 337.5, "opening_angle_deg": 88, "precession_periods": 32},
        "sky": {"nside": 8, "fwhm_arcmin": 1300, "cmb": "none", "sources": 30, "frame": "galactic"},
        "detectors": [
            {"name": "a", "net": 1, "beam_axis_ratio": 1.3},
            {"name": "b", "net": 1, "beam_file": "blm.fits"},
        ],
    }
    config = {"simulation": simulation, "map": {"nside": 8, "deconvolve_beams": True}, "noise": {"model": "true"}}
    config |= {"splits": {"detectors": ["a", "b"]}, "ensemble": {"realisations": 3}, "compute": {"threads": 1}}
    Path("config.yaml").write_text(json.dumps(config))
    targets = "results/ensemble/bandpowers.ecsv results/plots/beams.png results/cl.ecsv results/input_cl.ecsv"
    planned = command(f"run --cores 1 --dry-run --printshellcmds {targets}")
    lines = re.findall(r"--ranks 1 (.*) 2>&1", planned.stdout + planned.stderr)
    for line in lines:
        call(line)
    assert record("results/map.fits")["pointing"] == "beams"
    bands, mapped, given = (Table.read(f"results/{n}.ecsv") for n in ("ensemble/bandpowers", "cl", "input_cl"))
    assert list(bands["TT_transfer"]) == pytest.approx([1] * len(bands), abs=0.01)
    assert list(mapped["TT"][:5]) == pytest.approx(list(given["TT"][:5]), rel=0.1)
    null, whole = (sl.read_map(f"results/{name}.fits") for name in ("splits/difference_detector1-detector2", "map"))
    assert null.columns["values"].std() < 0.005 * whole.columns["values"].std()
    assert Path("results/plots/beams.png").stat().st_size > 20_000
    call("map results/tod.h5 --nside 8 --deconvolve-beams --detector a --threads 1 --output own_beam.fits")
    (debias,) = (line for line in lines if line.startswith("debias"))
    with pytest.raises(sl.Refusal, match="beam window differs"):
        call(debias.replace("results/map.fits", "own_beam.fits"))
