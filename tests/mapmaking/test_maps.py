from dataclasses import replace
from itertools import pairwise

import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from skyloom.core.parallel import Team
from skyloom.mapmaking.signal.azimuth import AzimuthBins
from skyloom.mapmaking.solver import MapMaker
from skyloom.mapmaking.weights import independent
from skyloom.streams.splits import select_split
from support import WMAP, mixed_flags, red_noise, scan, seen, stream_of, without_mean

RNG = np.random.default_rng(0)
SKY = 100 * RNG.standard_normal((3, 768))
THETA, PHI, PSI = scan(60_000)
ANGLES = {"theta": THETA, "phi": PHI, "psi": PSI}
NOISE = red_noise(RNG, 60_000, 10, net=1, knee_hz=0.2, alpha=-1, f_min_hz=1e-4)


def solve(*chunks, **settings):
    return sl.make_map(stream_of(*chunks), sl.MapSettings(**{"nside": 8, "tolerance": 1e-10} | settings))


@pytest.mark.parametrize("stokes", ["I", "IQU"])
def test_noiseless_wmap_comes_back(outside_data, stokes):
    sky = hp.read_map(outside_data / WMAP.format("W"), field=range(len(stokes)), dtype=float)
    theta, phi, psi = scan(1_000_000, turn=401.7, sweep=200_003)
    chunk = {"signal": seen(sky, theta, phi, psi if stokes == "IQU" else None), "theta": theta, "phi": phi, "psi": psi}
    result = solve(chunk, nside=32, stokes=stokes, tolerance=1e-9)
    assert np.abs(result.sky.values - without_mean(sky)).max() < 1e-6 * np.abs(sky).max()


def test_binned_map_hits_and_covariance_follow_the_white_noise_of_each_detector():
    pixels = hp.ang2pix(8, THETA, PHI)
    quiet = ANGLES | {"signal": NOISE, "noise": sl.NoiseModel(net=1)}
    loud = ANGLES | {"signal": 5 + SKY[0, pixels], "noise": sl.NoiseModel(net=2), "detector": "loud"}
    sky = solve(quiet, loud, method="binned").sky
    hits = np.bincount(pixels)
    assert np.array_equal(sky.hits, 2 * hits)
    assert sky.values[0] == pytest.approx(0.8 * np.bincount(pixels, NOISE) / hits + 0.2 * (5 + SKY[0]))
    assert sky.covariance[0] == pytest.approx(1 / (hits / 10 + hits / 40))


def test_pixels_seen_at_one_angle_are_unsolved_and_bias_no_other():
    pixels = hp.ang2pix(8, THETA, PHI)
    psi = np.where(pixels % 7 == 0, 0.3 + np.pi / 2 * (pixels % 2) * (np.arange(len(PSI)) % 2), PSI)
    chunk = ANGLES | {"psi": psi, "signal": seen(SKY, THETA, PHI, psi, 0.8), "pol_efficiency": 0.8}
    sky = solve(chunk, stokes="IQU", tolerance=1e-8).sky
    good = np.arange(768) % 7 > 0
    assert np.all(sky.values[:, ~good] == hp.UNSEEN)
    assert sky.rcond[~good].max() < 1e-6
    assert sky.values[:, good] == pytest.approx(without_mean(SKY[:, good]), abs=1e-3)


def test_map_in_another_frame_has_its_angles_rotated():
    rotator = hp.Rotator(coord="EG")
    theta, phi = rotator(THETA, PHI)
    chunk = ANGLES | {"signal": seen(SKY, theta, phi, PSI + rotator.angle_ref(THETA, PHI))}
    result = sl.make_map(stream_of(chunk).in_frame("galactic"), sl.MapSettings(nside=8, stokes="IQU", tolerance=1e-10))
    assert result.sky.frame == "galactic"
    assert result.sky.values == pytest.approx(without_mean(SKY), abs=1e-3)


def test_kelvin_and_microkelvin_give_the_same_map():
    stream, settings = stream_of(ANGLES | {"signal": NOISE}), sl.MapSettings(nside=8, tolerance=1e-10)
    micro, kelvin = sl.make_map(stream, settings), sl.make_map(stream.in_unit("K"), settings)
    assert kelvin.sky.values * 1e6 == pytest.approx(micro.sky.values, abs=1e-8)
    assert kelvin.sky.covariance * 1e12 == pytest.approx(micro.sky.covariance)


def test_chunks_of_any_length_and_dead_ones(caplog):
    signal, edges = seen(SKY, THETA, PHI), [0, 1, 3, 50, 50, 5000, 60_000]
    chunks = [{"theta": THETA[a:b], "phi": PHI[a:b], "signal": signal[a:b] + 1e4 * a} for a, b in pairwise(edges)]
    dead = ANGLES | {
        "signal": np.nan * signal,
        "flags": np.ones(60_000),
        "detector": "dead",
        "noise": sl.NoiseModel(net=0),
    }
    result = solve(*chunks, dead)
    assert result.sky.values == pytest.approx(without_mean(SKY[0]), abs=1e-5)
    assert result.samples == 59_999
    assert "dead detector dead" in caplog.text


@pytest.mark.parametrize("level", [0, 2.725])
def test_a_constant_gives_a_zero_map(level):
    result = solve(ANGLES | {"signal": 0 * NOISE + level})
    assert result.converged
    assert not result.sky.values.any()


def test_linf_rule_converges_to_the_same_map():
    l2, linf = (solve(ANGLES | {"signal": NOISE}, norm=norm, tolerance=1e-8) for norm in ("l2", "linf"))
    assert linf.residuals[-1] <= 1e-8
    assert linf.residuals[1] != l2.residuals[1]
    assert linf.sky.values == pytest.approx(l2.sky.values, abs=1e-6)


def test_templates_are_solved_with_the_map():
    series, phase = np.cumsum(RNG.standard_normal(60_000)), 2 * np.pi * np.arange(60_000) / 97.3
    azimuth, ground = 0.013 * np.arange(60_000), np.array([3.0, -1, 0, -2])
    pickup = 0.7 * series + 20 * np.sin(2 * phase) + ground[(azimuth / (np.pi / 2)).astype(int) % 4]
    chunk = ANGLES | {"signal": seen(SKY, THETA, PHI) + pickup, "templates": {"drift": series}, "phase": phase}
    chunk |= {"azimuth": azimuth, "flags": mixed_flags(RNG, 60_000)}
    result = solve(chunk, templates=["drift"], spin_harmonics=2, azimuth_bins=4)
    assert result.sky.values == pytest.approx(without_mean(SKY[0]), abs=1e-4)
    assert list(result.amplitudes.values()) == pytest.approx([0.7, 0, 0, 0, 20, *ground], abs=1e-4)
    assert not result.degenerate


def test_a_templates_unit_does_not_move_the_stopping_rule():
    wave = np.sin(np.arange(60_000) / 13)
    chunks = [ANGLES | {"signal": NOISE + 50 * wave, "templates": {"t": unit * wave}} for unit in (2.0**-30, 2.0**30)]
    small, large = (solve(chunk, templates=["t"], tolerance=1e-6) for chunk in chunks)
    assert small.residuals == pytest.approx(large.residuals, rel=1e-6)


def test_a_template_that_the_sky_can_mimic_is_reported_and_left_in_the_map(caplog):
    templates = {"sky": seen(SKY[1], THETA, PHI), "fine": RNG.standard_normal(60_000)}
    chunk = ANGLES | {"signal": seen(SKY, THETA, PHI) + 2 * templates["fine"], "templates": templates}
    result = solve(chunk, templates=["sky", "fine"])
    assert result.degenerate == [("detector", "sky")]
    assert "degenerate" in caplog.text
    assert result.amplitudes["detector", "fine"] == pytest.approx(2, abs=1e-4)
    assert result.sky.values == pytest.approx(without_mean(SKY[0]), abs=0.1)


@pytest.mark.parametrize("pair", [("half1", "half2"), ("odd", "even")])
def test_splits_share_out_every_sample(pair):
    period = np.arange(60_000) // 5000
    stream = stream_of(ANGLES | {"signal": NOISE, "period": period})
    first, second = (sl.make_map(select_split(stream, name), sl.MapSettings(nside=8)).sky.hits for name in pair)
    chosen = period < 6 if "half1" in pair else period % 2 == 1
    for hits, samples in ((first, chosen), (second, ~chosen)):
        assert np.array_equal(hits, np.bincount(hp.ang2pix(8, THETA, PHI)[samples], minlength=768))


def test_both_halves_get_a_filter_of_two_turns():
    theta, phi, _ = scan(60_000, turn=5000, sweep=1e6)
    stream = stream_of({"signal": NOISE, "theta": theta, "phi": phi})
    for half in ("half1", "half2"):
        assert sl.make_map(select_split(stream, half), sl.MapSettings(nside=2)).details["filter_length"] == 16384


def wobbling(**changes):
    spinner = {"step_arcmin": 180, "precession_periods": 30, "wobble_arcmin": 10, "spin_drift": 0.002}
    base = {"periods": 120, "period_s": 1800, "sample_rate_hz": 3.251, "spinner": spinner, "content": "noise"}
    stream = sl.simulate(base | changes)
    return stream.with_chunks(lambda chunk: replace(chunk, signal=chunk.signal[:]))


def test_preconditioners_reach_one_map_in_fewer_passes():
    stream = wobbling(detectors=[{"knee_hz": 0.1, "alpha": -2}])
    results = {
        name: sl.make_map(stream, sl.MapSettings(nside=16, preconditioner=name))
        for name in ("diagonal", "two-level", "folded")
    }
    reference = results["diagonal"]
    assert results["folded"].iterations <= 8
    assert results["two-level"].iterations <= reference.iterations / 2
    for result in results.values():
        assert result.sky.values == pytest.approx(reference.sky.values, abs=2e-4 * reference.sky.values.std())


@pytest.mark.parametrize("name", ["two-level", "folded"])
def test_preconditioners_cope_with_flags_and_polarisation(name):
    stream = wobbling(detectors=[{"name": str(angle), "pol_angle_deg": angle} for angle in (0, 60, 120)], periods=40)
    stream = stream.with_chunks(lambda chunk: replace(chunk, flags=mixed_flags(RNG, len(chunk))))
    plain, fast = (
        sl.make_map(stream, sl.MapSettings(nside=8, stokes="IQU", preconditioner=choice, tolerance=1e-8))
        for choice in ("diagonal", name)
    )
    assert fast.iterations < plain.iterations
    assert fast.sky.values == pytest.approx(plain.sky.values, abs=1e-2)


@pytest.mark.parametrize("stokes", ["I", "IQU"])
def test_stacked_circles_precondition_as_well_as_single_ones(stokes, monkeypatch):
    survey = {"periods": 1501, "sample_rate_hz": 4, "circles": True, "content": "noise", "spinner": {"step_arcmin": 15}}
    stream = sl.simulate(survey | {"detectors": [{"name": str(a), "pol_angle_deg": a} for a in (0, 60, 120)]})
    turns = np.random.default_rng(0).uniform(5, 60, 1501)
    stream = stream.with_chunks(lambda chunk: replace(chunk, circles=replace(chunk.circles, turns=turns)))
    makers, results = [], []
    for name, rounds in (("diagonal", 0), ("two-level", 0), ("two-level", 3)):
        monkeypatch.setattr("skyloom.mapmaking.preconditioners.stacking._MOST_ROUNDS", rounds)
        settings = sl.MapSettings(nside=16, stokes=stokes, preconditioner=name, tolerance=1e-8)
        makers.append(MapMaker.for_stream(stream, settings, Team()))
        results.append(makers[-1].solve(stream.chunks))
    plain, single, stacked = results
    assert makers[2].preconditioner.reduced.cost < makers[1].preconditioner.reduced.cost / 3
    assert stacked.iterations <= min(single.iterations + 2, 0.6 * plain.iterations)
    assert stacked.sky.values == pytest.approx(plain.sky.values, abs=1e-3)


def test_auto_builds_no_reduced_problem_that_exceeds_the_memory(monkeypatch):
    stream = sl.simulate({"periods": 1200, "period_s": 60, "sample_rate_hz": 20, "content": "noise"})
    chosen = []
    for sample_bytes in (100, 5):  # the pointing itself takes a little over 4
        monkeypatch.setattr(
            "skyloom.mapmaking.setup.pointing_budget_bytes", lambda *_, n=sample_bytes, **__: n * stream.samples
        )
        chosen.append(MapMaker.for_stream(stream, sl.MapSettings(nside=32), Team()).chosen_preconditioner[0])
    assert chosen == ["two-level", "diagonal"]


@pytest.mark.parametrize(("knee_hz", "share"), [(0.2, 0.5), (0.005, 1)])
def test_two_level_is_not_slowed_by_gaps_when_psi_turns_slowly(knee_hz, share):
    rng, count = np.random.default_rng(0), 300_000
    theta, phi, _ = scan(count, turn=1500.3, sweep=count / 1.3)
    law = {"net": 1, "knee_hz": knee_hz, "alpha": -1.5, "f_min_hz": 1e-4}
    fields = {"signal": red_noise(rng, count, 10, **law), "theta": theta, "phi": phi, "noise": sl.NoiseModel(**law)}
    stream = stream_of(fields | {"psi": 0.00574 * np.arange(count), "flags": mixed_flags(rng, count)})
    plain, fast = (
        sl.make_map(stream, sl.MapSettings(nside=16, stokes="IQU", preconditioner=name, max_iterations=300))
        for name in ("diagonal", "two-level")
    )
    assert fast.iterations <= share * plain.iterations


def test_folding_bridges_gaps_in_either_sense_of_spin():
    stream = wobbling(periods=40)
    (chunk,) = stream.chunks
    flags = np.arange(len(chunk)) % 431 < 60
    forward, backward = (
        sl.make_map(
            replace(stream, chunks=[replace(chunk, flags=flags, phase=sign * chunk.phase[:])]),
            sl.MapSettings(nside=8, preconditioner="folded"),
        )
        for sign in (1, -1)
    )
    assert backward.residuals == pytest.approx(forward.residuals, rel=0.05)


def test_single_precision_steps_still_meet_a_double_precision_tolerance(monkeypatch):
    chunk = ANGLES | {"signal": NOISE + seen(SKY, THETA, PHI)}
    exact = solve(chunk, tolerance=1e-12)
    monkeypatch.setattr(independent, "LARGE_SAMPLES", 1)
    assert solve(chunk, tolerance=1e-12).sky.values == pytest.approx(exact.sky.values, abs=1e-8)


def test_streamed_pointing_gives_the_same_map(monkeypatch):
    stream, settings = wobbling(), sl.MapSettings(nside=16)
    stream = stream.with_chunks(lambda chunk: replace(chunk, flags=mixed_flags(RNG, len(chunk))))
    held = sl.make_map(stream, settings)
    monkeypatch.setattr("skyloom.mapmaking.setup.pointing_budget_bytes", lambda *_, **__: 1e6)
    streamed = sl.make_map(stream, settings)
    assert held.details["streamed_samples"] == 0 < streamed.details["streamed_samples"] < stream.samples
    assert np.array_equal(streamed.sky.values, held.sky.values)


def test_a_small_patch_at_high_resolution_holds_only_its_pixels():
    chunk = {"theta": 1 + 0.002 * THETA, "phi": 0.001 * PHI, "signal": NOISE}
    result = solve(chunk, nside=8192, tolerance=1e-4, memory_gb=0.5)
    assert np.array_equal(np.sort(result.sky.pixels), np.unique(hp.ang2pix(8192, chunk["theta"], chunk["phi"])))


def test_azimuth_bins_can_divide_a_narrow_scan(caplog):
    azimuth = np.radians(19.999 * np.sin(np.arange(60_000) / 31.7))  # across north
    ground = np.array([3.0, -1, 0, -2])
    chunk = ANGLES | {
        "signal": seen(SKY, THETA, PHI) + ground[(np.degrees(azimuth) // 10).astype(int) + 2],
        "azimuth": azimuth,
    }
    assert list(solve(chunk, azimuth_bins=4, azimuth_span="scan").amplitudes.values()) == pytest.approx(
        ground, abs=1e-4
    )
    assert not caplog.text
    solve(chunk, azimuth_bins=8)
    assert "fills only 2 of the 8" in caplog.text


def test_a_split_does_not_report_the_other_halfs_chunks_as_dropped(caplog):
    chunks = [
        {"theta": THETA[i::4], "phi": PHI[i::4], "signal": NOISE[i::4], "period": np.full(15_000, i)} for i in range(4)
    ]
    for name in ("half1", "odd"):
        assert sl.make_map(select_split(stream_of(*chunks), name), sl.MapSettings(nside=4)).samples == 30_000
    assert not caplog.text


def test_no_azimuth_bin_joins_a_rising_field_to_a_setting_one():
    azimuth = np.radians(np.r_[np.linspace(-15, 25, 30_000), np.linspace(200, 227, 30_000)])
    stream = stream_of(ANGLES | {"signal": azimuth, "azimuth": azimuth})
    bins = AzimuthBins(stream, 7, "scan", Team()).numbers(azimuth)
    assert max(np.degrees(np.ptp(azimuth[bins == k])) for k in range(7)) < 10.2
