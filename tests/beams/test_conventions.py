"""Beams as they are described, stored and simulated."""

import json
from dataclasses import replace
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from beamed import coefficients, ellipse, errors, random_sky, summed_over_pixels
from skyloom.simulation.beams import SharpSky
from skyloom.streams.beam_angles import beam_angles, refuse_hidden_plate
from support import call, noisy_chunk, stream_of, write_by_hand

SHAPE = {"fwhm_arcmin": 1200.0, "axis_ratio": 1.5, "angle_deg": 25.0}
DETECTORS = [
    {"name": f"d{n}", "net": 1, "pol_angle_deg": 45 * n, "beam_axis_ratio": 1.3, "beam_angle_deg": 70 * n}
    for n in range(4)
]
SURVEY = {
    "content": "signal",
    "sample_rate_hz": 2,
    "periods": 64,
    "period_s": 120,
    "spinner": {"step_arcmin": 337.5, "precession_deg": 30, "precession_periods": 16},
    "sky": {
        "nside": 8,
        "fwhm_arcmin": 1320,
        "polarised": True,
        "cmb": "cl.txt",
        "table_kind": "dl",
        "table_unit": "uK",
    },
    "detectors": DETECTORS,
}


@pytest.mark.parametrize("kind", ["gaussian", "plate", "lopsided"])
def test_a_sample_is_the_sum_over_pixels(kind):
    rng, alm = np.random.default_rng(0), random_sky(20) * [[1], [10], [30]]
    theta, phi, beam_psi, plate_psi = rng.uniform(0, np.pi, (4, 6)) * [[1], [2], [2], [kind == "plate"]]
    theta[:2] = 1e-3, np.pi
    pattern, beam = ellipse(**SHAPE, shift_deg=3 * (kind == "lopsided")), sl.Beam(**SHAPE)
    if kind == "lopsided":
        hp.write_alm("blm.fits", coefficients(pattern, 20, 12), lmax=20, mmax=12, mmax_in=12)
        beam = sl.Beam(file="blm.fits")
    fields = {
        "theta": theta,
        "phi": phi,
        "psi": beam_psi + plate_psi,
        "plate_psi": plate_psi if plate_psi.any() else None,
    }
    chunk = sl.Chunk(signal=np.zeros(6), sample_rate_hz=1, beam=beam, pol_efficiency=0.9, **fields)
    found = SharpSky(alm, 20, "ecliptic", "uK", "sky").scanned(chunk, 0, 6, "ecliptic")
    dimmed = alm * [[1], [0.9], [0.9]]
    sums = [summed_over_pixels(dimmed, pattern, *at) for at in zip(theta, phi, beam_psi, fields["psi"], strict=True)]
    assert found == pytest.approx(sums, abs=2e-4 * np.std(sums))


@pytest.mark.parametrize("changes", [{"hwp_hz": 0.13}, {"circles": True}, {"averaged": True}])
def test_a_simulated_survey_maps_to_its_sky(changes):
    np.savetxt("cl.txt", [[ell, 3000, 30, 3, 0] for ell in range(2, 24)], header="ell TT EE BB TE")
    hp.write_alm("blm.fits", coefficients(ellipse(1300, 1.2, shift_deg=2), 32), lmax=32, mmax=10, mmax_in=10)
    detectors = [*DETECTORS[:3], {"name": "own", "net": 1, "pol_angle_deg": 135, "beam_file": "blm.fits"}]
    survey = SURVEY | {"detectors": detectors} | {key: value for key, value in changes.items() if key != "averaged"}
    Path("config.yaml").write_text(json.dumps({"simulation": survey, "average": {"enabled": False}}))
    call("sky --config config.yaml --threads 1 --output sky.fits")
    call("simulate --config config.yaml --threads 1 --output tod.h5")
    if "averaged" in changes:
        call("average tod.h5 --threads 1 --output circles.h5")
    stream = sl.read_stream("circles.h5" if "averaged" in changes else "tod.h5")
    assert stream.chunks[1].beam == sl.Beam(fwhm_arcmin=1320, axis_ratio=1.3, angle_deg=70)
    found = sl.make_map(stream, sl.MapSettings(nside=8, stokes="IQU", deconvolve_beams=True), threads=1).sky
    assert np.less(errors(found.values, sl.read_map("sky.fits").values, found.hits > 0), (0.05, 0.03)).all()
    with h5py.File("tod.h5") as file:
        assert "beam" not in file["own/00000"].attrs["scan"]  # version 1.0.0 refuses keys that it does not know


def test_a_given_map_loses_its_own_beam_before_it_is_scanned():
    alm, window = random_sky(12), hp.gauss_beam(np.radians(15), 23, pol=True).T[:2]
    smooth = hp.alm2map([hp.almxfl(a, window[min(n, 1)]) for n, a in enumerate(alm)], 8)
    sky = replace(sl.SkyMap.from_array(smooth, frame="ecliptic", unit="uK"), beam_window=window)
    angles = {"theta": np.array([1.0, 2.0]), "phi": np.array([3.0, 5.0]), "psi": np.array([0.3, 4.0])}
    like = stream_of({"signal": np.zeros(2), "beam": sl.Beam(**SHAPE)} | angles)
    found = sl.simulate({"content": "signal"}, sky=sky, like=like).chunks[0].signal[:]
    sums = [summed_over_pixels(alm, ellipse(**SHAPE), *at, at[2]) for at in zip(*angles.values(), strict=True)]
    assert found == pytest.approx(sums, abs=0.05)


@pytest.mark.parametrize(
    ("attributes", "words"),
    [
        ({"beam_axis_ratio": 1.2}, "'beam_fwhm_arcmin' is missing"),
        ({"beam_fwhm_arcmin": 30, "beam_axis_ratio": 0.8}, "'beam_axis_ratio' is 0.8"),
        ({"beam_fwhm_arcmin": np.nan}, "'beam_fwhm_arcmin' is nan"),
        ({"beam_fwhm_arcmin": 30, "beam_file": "b.fits"}, "is the whole beam"),
        ({"beam_file": 3}, "'beam_file' is 3"),
    ],
)
def test_bad_attributes_are_refused(attributes, words):
    with pytest.raises(sl.Refusal, match=f"tod.h5: /a/0: .*{words}"):
        sl.read_stream(write_by_hand("tod.h5", {"a/0": noisy_chunk(100) | attributes}))


@pytest.mark.parametrize(
    ("factors", "words"),
    [
        ([1, -1, -1], "pass -1"),
        ([1, 2**0.5, 2**0.5], "pass 1.4"),
        ([0, 1, 1], "b_00"),
        ([1, 1], "2 tables"),
        (None, "index"),
    ],
)
def test_bad_files_are_refused(factors, words):
    if factors is None:
        hp.write_map("blm.fits", np.ones((3, 12)))
    else:
        blm = coefficients(ellipse(900), 16)[: len(factors)] * np.c_[factors]
        hp.write_alm("blm.fits", blm, lmax=16, mmax=10, mmax_in=10)
    stream = sl.read_stream(
        write_by_hand("tod.h5", {"a/0": noisy_chunk(100) | {"beam_file": "blm.fits", "psi": np.zeros(100)}})
    )
    with pytest.raises(sl.Refusal, match=f"blm.fits: .*{words}"):
        sl.make_map(stream, sl.MapSettings(nside=4, deconvolve_beams=True), threads=1)


@pytest.mark.parametrize("files", ["litebird/hwp/tod/*.h5", "toast/hwp/obs/*.h5"])
def test_importers_keep_the_plate_apart(files, outside_data):
    call(f"import {sorted(outside_data.glob(files))[0]} --threads 1 --output tod.h5")
    chunk = replace(sl.read_stream("tod.h5").chunks[0], beam=sl.Beam(**SHAPE))
    beam_psi = beam_angles(chunk, 0, len(chunk), chunk.bad(0, len(chunk)), True)[0].psi
    refuse_hidden_plate(replace(chunk, psi=beam_psi, plate_psi=None), 0, len(chunk))
    with pytest.raises(sl.Refusal, match="keeps turning"):
        refuse_hidden_plate(replace(chunk, plate_psi=None), 0, len(chunk))
