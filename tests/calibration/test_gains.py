"""Calibration against known gains, the dense Fisher matrix, and data that break its assumptions."""

from dataclasses import replace

import h5py
import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from calibration_cases import SOLAR_KMS, Year, dipole_uk, table, through_a_pole
from skyloom.instrument.noise import Mode, Share
from skyloom.simulation.settings import Gains
from skyloom.simulation.uncalibrated import true_gains
from skyloom.streams.importers.registry import import_stream
from skyloom.streams.importers.settings import Input
from skyloom.streams.motion import with_velocity
from skyloom.streams.splits import select_split
from support import call, command, mixed_flags, record

YEAR = Year()
COUNT = len(YEAR.period)


def calibrated(stream, year=YEAR, settings=None, **options):
    return sl.calibrate(stream, replace(year.settings, **settings or {}), threads=1, **options)


@pytest.mark.parametrize("detectors", [1, 4])
def test_noiseless_gains_and_sky_come_back(detectors):
    year = Year(detectors=detectors)
    result = calibrated(year.stream(), year)
    assert table(result.gains) == pytest.approx(year.gains, abs=1e-5)
    assert result.report["passes"] <= 120
    for chunk, sky in zip(result.stream.chunks, year.sky, strict=True):
        assert np.std(chunk.signal[:] - sky) < 0.02


@pytest.mark.parametrize(
    "year", [YEAR, Year(nside=4, detectors=4), Year(knee_turns=3, alpha=-2)], ids=["I", "IQU", "red"]
)
def test_errors_are_those_of_the_fisher_matrix(year):
    ratio = table(calibrated(year.stream(), year).errors).ravel() / np.sqrt(np.diag(year.bound()))
    assert ratio.mean() == pytest.approx(1, abs=0.07)
    assert 0.9 < ratio.min() < ratio.max() < 1.3


def test_gains_scatter_by_the_bound():
    settings = {"pointing": "nearest", "sources": "none"}
    errors = [table(calibrated(YEAR.stream(YEAR.noisy(n)), YEAR, settings).gains) - YEAR.gains for n in range(12)]
    errors, bound = np.vstack(errors), YEAR.bound()
    assert np.mean(errors * np.linalg.solve(bound, errors.T).T) == pytest.approx(1, abs=0.2)  # 10% in the scatter
    assert abs(errors.mean()) < 3 * np.sqrt(bound.mean() / len(errors))


def test_a_smooth_sky_gets_bilinear_pointing():
    year = Year(nside=16, smooth=True)
    chosen, nearest = (calibrated(year.stream(), year, {"pointing": name}) for name in ("auto", "nearest"))
    assert chosen.report["pointing"] == "bilinear"
    errors = [np.sqrt(np.mean((table(result.gains) - year.gains) ** 2)) for result in (chosen, nearest)]
    assert errors[0] < min(7e-4, errors[1] / 3)


def test_flags_a_template_a_mask_and_counts():
    rng = np.random.default_rng(0)
    flags, template = mixed_flags(rng, COUNT), 50 * np.sin(np.arange(COUNT) / 7) + rng.normal(0, 5, COUNT)
    keep = np.arange(768) // 40 != 9
    spoilt = np.where(keep[YEAR.pixels], 0, rng.normal(0, 500, COUNT))
    signal = np.where(flags, np.nan, -0.01 * (YEAR.signal + spoilt) + 0.03 * template + 1e4)
    noise = sl.NoiseModel(**YEAR.law).scaled(0.01)
    stream = YEAR.stream(signal, "counts", flags=flags, templates={"t": template}, noise=noise)
    result = calibrated(stream, YEAR, {"templates": ["t"]}, mask=sl.SkyMap.from_array(1.0 * keep, frame="ecliptic"))
    gains, lost = result.gains["d0"], np.bincount(YEAR.period, ~flags) == 0
    assert lost.any() and np.array_equal(np.isnan(gains), lost)
    assert gains[~lost] == pytest.approx(-0.01 * YEAR.gains[0, ~lost], rel=1e-5)
    chunk = result.stream.chunks[0]
    assert (result.stream.unit, result.report["gain_unit"]) == ("uK", "counts/uK")
    assert chunk.noise.net == pytest.approx(YEAR.net, rel=0.03)
    left = chunk.signal[:] - 0.03 * chunk.templates["t"][:] - YEAR.sky[0] - spoilt / YEAR.gains[0, YEAR.period]
    assert np.std(left[~flags]) < 0.1


def test_offsets_before_and_after_the_gain_leave_no_steps():
    signal, gains = YEAR.noisy(0), YEAR.gains[:, YEAR.period]
    plain, after, before = (calibrated(YEAR.stream(signal + more)) for more in (0, 1e7, 2.7e6 * gains))
    assert table(after.gains) == pytest.approx(table(plain.gains), abs=1e-6)
    assert table(before.gains) == pytest.approx(table(plain.gains), abs=1e-4)
    noise = (signal - YEAR.signal)[0]
    assert np.std(after.stream.chunks[0].signal[:] - YEAR.sky[0] - noise) < 0.5 * YEAR.net  # slow noise stays
    assert np.std(before.stream.chunks[0].signal[:] - YEAR.sky[0]) < 2 * np.std(noise)


def test_noise_is_measured_where_there_is_no_model():
    signal = YEAR.noisy(1)
    known, measured = calibrated(YEAR.stream(signal)), calibrated(YEAR.stream(signal, noise=None))
    assert np.std((table(measured.gains) - table(known.gains)) / table(known.errors)) < 0.3
    assert np.mean(table(measured.errors) / table(known.errors)) == pytest.approx(1, abs=0.2)


def test_periods_by_time_by_repeating_numbers_and_in_a_split():
    for stream, options in ((YEAR.stream(period=None), {"period_s": 201}), (YEAR.stream(period=YEAR.period % 8), {})):
        assert table(calibrated(stream, **options).gains) == pytest.approx(YEAR.gains, abs=1e-5)
    even = calibrated(select_split(YEAR.stream(), "even"))
    assert even.gains["d0"][::2] == pytest.approx(YEAR.gains[0, ::2], abs=2e-5)
    assert np.isnan(even.gains["d0"][1::2]).all()


def test_a_time_constant_is_undone_with_the_gains():
    fine = np.interp(np.arange(8 * COUNT) / 8, np.arange(COUNT), YEAR.dipole)
    stream = YEAR.stream(YEAR.gains[:, YEAR.period] * through_a_pole(fine, 3.0, 8), time_constant_s=3.0)
    result = calibrated(stream)
    assert table(result.gains) == pytest.approx(YEAR.gains, abs=1e-3)  # the lag alone would lower them by 2%
    assert result.stream.chunks[0].undone_time_constant_s == 3


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"velocity_kms": None}, "'velocity_kms' is missing, and 'start_s' is missing"),
        ({"velocity_kms": None, "start_s": 0.0}, "no date"),
        ({"velocity_kms": YEAR.velocity_kms[:, 0]}, r"\(samples, 3\)"),
        ({"velocity_kms": YEAR.velocity_kms + SOLAR_KMS}, "relative to the Sun"),
        ({"velocity_kms": -YEAR.velocity_kms}, "times the gain that the solar dipole does"),
        ({"flags": YEAR.period > 1}, "months apart"),
        ({"signal": YEAR.sky}, "still in the data"),
        ({"signal": YEAR.sky + dipole_uk(YEAR.sight, SOLAR_KMS)}, "both dipoles"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(sl.Refusal, match=words):
        calibrated(YEAR.stream(**changes))


def test_the_command_on_any_number_of_ranks():
    year = Year(nside=4, turns=85)  # long enough for the ranks to share a chunk, and the gaps where they meet
    flags = np.repeat(np.random.default_rng(0).random(len(year.period) // 8) < 0.05, 8) | (year.period == 9)
    sl.write_stream("tod.h5", year.stream(flags=flags))
    line = "calibrate tod.h5 --nside 4 --pointing nearest --sources none --threads 1 --output"
    call(f"{line} 1.h5")
    command(f"{line} 2.h5", ranks=2)
    one, two = record("1.h5"), record("2.h5")
    assert two["gains"]["d0"].pop(9) is None
    assert two["gains"]["d0"] == pytest.approx(np.delete(year.gains, 9), abs=1e-5)
    assert table(two["gain_errors"]) == pytest.approx(table(one["gain_errors"]), rel=1e-3, nan_ok=True)
    assert np.std((sl.read_stream("2.h5").chunks[0].signal[:] - year.sky[0])[~flags]) < 0.02


def test_detectors_share_their_velocity_in_a_file():
    year = Year(nside=1, detectors=2)
    sl.write_stream("once.h5", year.stream())
    sl.write_stream("again.h5", sl.read_stream("once.h5"))
    with h5py.File("again.h5") as file:
        assert file["d1/0/velocity_kms"] == file["d0/0/velocity_kms"]
        assert np.array_equal(file["d1/0/velocity_kms"], year.velocity_kms)


def test_under_shared_noise():
    detectors = [{"name": str(number), "net": 15, "offset_deg": 10 * number} for number in range(3)]
    survey = SURVEY | {"content": "signal", "chunk_periods": None, "detectors": detectors}
    result = calibrated(sl.simulate(survey | {"shared_modes": [{"net": 60, "knee_hz": 0.016, "alpha": -1.5}]}))
    for name, gains in result.gains.items():
        assert gains == pytest.approx(true_gains(Gains(**SURVEY["gains"]), 1, name)(np.arange(60)), abs=3e-5)


def test_a_negative_gain_turns_the_coupling_to_shared_noise_over():
    year, mode = Year(nside=2, detectors=2), Mode(0, ((1e-3, 1e4), (0.5, 1.0)))
    noise = sl.NoiseModel(**year.law, shared=(Share(mode, 1.0),))
    result = calibrated(year.stream(year.signal * [[2], [-2]], noise=noise), year, {"min_rcond": 1e-9})
    for chunk, sign in zip(result.stream.chunks, (1, -1), strict=True):
        assert (chunk.noise.net, chunk.noise.shared[0].coupling) == pytest.approx((year.net / 2, sign / 2), rel=0.03)


def test_one_chunk_without_periods_does_not_cost_the_others_theirs():
    stream = YEAR.stream()
    stream = replace(stream, chunks=[*stream.chunks, replace(stream.chunks[0], detector="other", period=None)])
    with pytest.raises(sl.Refusal, match=r"/other/0: dataset 'period' is missing.*--period-s"):
        calibrated(stream)


def test_toasts_velocity_is_imported_and_the_ephemeris_agrees(outside_data):
    path = min((outside_data / "toast/ground/noiseless").glob("*.h5"))
    sl.write_stream("tod.h5", import_stream([path], Input()).in_frame("galactic"))
    stream = sl.read_stream("tod.h5")
    with h5py.File(path) as file:
        theirs = np.transpose(hp.Rotator(coord="CG")(file["shared/velocity"][:].T))
    assert stream.chunks[0].velocity_kms[:] == pytest.approx(theirs, abs=1e-9)
    ours = with_velocity(stream.with_chunks(lambda chunk: replace(chunk, velocity_kms=None))).chunks[0].velocity_kms
    assert ours[:] == pytest.approx(theirs, abs=0.47)  # TOAST's site also turns with the Earth


def test_the_ephemeris_follows_the_equinox_on_each_clock():
    unix_s = 1710903960.0  # 2024 March 20, 03:06 UTC, when the Earth moves towards ecliptic longitude 270
    for start_s in (unix_s, unix_s + 40587 * 86400, unix_s + 2440587.5 * 86400):
        stream = YEAR.stream(velocity_kms=None, start_s=start_s)
        earth, l2 = (with_velocity(stream, name).chunks[0].velocity_kms[:1][0] for name in ("earth", "l2"))
        assert earth == pytest.approx([0, -29.9, 0], abs=0.7)  # the orbit is eccentric, and the equinox precesses
        assert l2 == pytest.approx(1.01 * earth, abs=0.02)


SURVEY = {
    "orbital_dipole": True,
    "gains": {"spread": 0.05, "drift": 0.015, "drift_periods": 5, "jitter": 0.003},
    "periods": 60,
    "period_s": 240,
    "sample_rate_hz": 2,
    "chunk_periods": 25,
    "spinner": {"step_arcmin": 360, "precession_periods": 30},
    "sky": {"nside": 8, "cmb": "none", "synchrotron_uk": 1000},
    "detectors": [{"net": 5, "knee_hz": 0.01, "time_constant_s": 0.5}],
}


def test_the_simulated_dipole_and_gains():
    empty = {"content": "signal", "detectors": [{}], "sky": {"nside": 1, "cmb": "none"}}
    chunk = sl.simulate(SURVEY | empty | {"chunk_periods": None, "periods": 1000}).chunks[0]
    sight, velocity_kms = hp.ang2vec(chunk.theta[:], chunk.phi[:]), chunk.velocity_kms[:]
    gains = (chunk.signal[:] / dipole_uk(sight, SOLAR_KMS + velocity_kms)).reshape(1000, -1)
    assert np.median(np.abs(gains - np.median(gains, axis=1, keepdims=True))) < 1e-6
    assert np.std(np.median(gains, axis=1)) == pytest.approx(np.hypot(0.015, 0.003), rel=0.2)
    axis = sight.reshape(1000, -1, 3).mean(axis=1) / np.cos(np.radians(85))
    assert np.cross(axis, velocity_kms[240::480])[:, 2] == pytest.approx(29.78, rel=0.01)  # it faces away from the Sun


@pytest.mark.parametrize("form", ["averaged", "circles"])
def test_a_simulated_survey_calibrates(form):
    stream = sl.simulate(SURVEY | {"circles": form == "circles"})
    result = calibrated(sl.average(stream) if form == "averaged" else stream)
    pulls = (result.gains["D1"] - true_gains(Gains(**SURVEY["gains"]), 1, "D1")(np.arange(60))) / result.errors["D1"]
    assert np.sqrt(np.mean(pulls**2)) < 2
    assert result.report["scale_error"] < 2e-3
    assert result.report["chi_square"] == pytest.approx(1, abs=0.1)


def test_spin_harmonics_that_are_not_there_leave_chi_square_alone():
    stream = YEAR.stream(
        YEAR.noisy(0), phase=2 * np.pi * np.arange(COUNT) / (np.sum(YEAR.period == 0) / 2) % (2 * np.pi)
    )
    plain, more = (calibrated(stream, settings={"spin_harmonics": k}).report["chi_square"] for k in (0, 2))
    assert more == pytest.approx(plain, rel=0.01)


def test_a_map_warns_of_the_orbital_dipole_until_it_is_taken_out(caplog):
    stream = YEAR.stream(YEAR.noisy(0))
    sl.estimate_noise(stream, YEAR.settings, threads=1)
    assert "still holds the orbital dipole" in caplog.text
    caplog.clear()
    sl.make_map(calibrated(stream).stream, YEAR.settings, threads=1)
    assert "still holds the orbital dipole" not in caplog.text
