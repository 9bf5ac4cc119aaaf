"""Noise that the 1/f law does not describe."""

from dataclasses import replace

import numpy as np
import pytest
import skyloom as sl
from patches import errors, mapped, observed, waves
from skyloom.mapmaking import setup
from skyloom.noise.fit import fit_spectrum
from skyloom.noise.periodogram import Periodogram, bin_edges_hz, binned_periodogram
from support import (
    assert_refused,
    command,
    fits_values,
    mixed_flags,
    noisy_chunk,
    record,
    scan,
    seen,
    stream_of,
    write_by_hand,
)

COUNT, NSIDE = 120_000, 16
SKY = 30 * np.random.default_rng(1).standard_normal(12 * NSIDE**2)
SETTINGS = sl.MapSettings(nside=NSIDE)


def drawn(spectrum, count=COUNT, seed=0):
    """At 1 Hz."""
    frequency = np.maximum(np.fft.rfftfreq(2 * count), 1e-4)
    white = np.random.default_rng(seed).standard_normal(2 * count)
    return np.fft.irfft(np.fft.rfft(white) * np.sqrt(spectrum(frequency)))[:count]


def survey(noise, turn=301.3, **fields):
    theta, phi, psi = scan(len(noise), turn=turn, sweep=len(noise) / 2.3)
    chunk = {"signal": seen(SKY, theta, phi) + noise, "theta": theta, "phi": phi, "psi": psi}
    return stream_of(chunk | {"sample_rate_hz": 1, "noise": None} | fields)


def error_rms(stream):
    sky = sl.make_map(stream, SETTINGS).sky
    return (sky.values[0] - SKY)[sky.hits > 10].std()


SPECTRA = {
    "line": lambda f: 1 + 0.003 / f + 3000 * (np.abs(f - 0.0713) < 2e-4),
    "bump": lambda f: 1 + 0.003 / f + 100 * np.exp(-((np.log(f / 0.02) / 0.25) ** 2)),
    "steep": lambda f: 1 + (np.maximum(f, 1e-3) / 0.015) ** -5.5,
    "shelf": lambda f: 1 + 300 / (1 + (f / 0.005) ** 3),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_a_misfit_is_named_and_the_map_is_as_good_as_with_the_true_spectrum(name, caplog):
    stream, frequency = survey(drawn(SPECTRA[name])), np.geomspace(1e-4, 0.5, 9000)
    sl.estimate_noise(stream, SETTINGS).write("noise.h5")
    assert "law does not fit" in caplog.text
    assert ("bound" in caplog.text) == (name == "steep")
    true = sl.NoiseModel(net=1, knee_hz=1e-9, table=tuple(zip(frequency, SPECTRA[name](frequency), strict=True)))
    best = error_rms(stream.with_chunks(lambda chunk: replace(chunk, noise=true)))
    assert error_rms(sl.NoiseEstimate.read("noise.h5").apply(stream)) < 1.05 * best
    assert "lost sky" not in caplog.text


def test_noise_that_follows_the_law_gets_no_notice_and_no_models_for_its_chunks(caplog):
    stream = survey(drawn(lambda f: 1 + (f / 0.01) ** -1.5))
    (whole,) = stream.chunks
    parts = [
        {key: getattr(whole, key)[i : i + 2000] for key in ("signal", "theta", "phi")} for i in range(0, COUNT, 2000)
    ]
    estimate = sl.estimate_noise(stream_of(*parts), SETTINGS)
    assert list(estimate.spectra) == ["detector"]
    assert not caplog.text


@pytest.mark.parametrize(
    ("cut", "order", "turn", "stokes"),
    [(0.35, 8, 301.3, "I"), (0.35, 8, 61.3, "I"), (0.1, 8, 301.3, "I"), (0.2, 2, 301.3, "I"), (0.2, 8, 301.3, "IQU")],
)
def test_covariance_describes_white_noise_behind_a_low_pass_filter(cut, order, turn, stokes):
    stream = survey(drawn(lambda f: 100 / (1 + (f / cut) ** order)), turn)
    settings = replace(SETTINGS, stokes=stokes)
    sky = sl.make_map(sl.estimate_noise(stream, settings).apply(stream), settings).sky
    good = (sky.hits > 20) & (sky.rcond > 0.2)
    left = (sky.values - [SKY, 0 * SKY, 0 * SKY][: len(stokes)])[:, good]
    left[0] -= left[0].mean()
    assert np.mean(left**2 / sky.covariance[[0, 3, 5][: len(stokes)]][:, good], axis=1) == pytest.approx(1, abs=0.1)


def in_short_chunks(stream, length, white, red):
    """With noise whose two parts each have their own level in every chunk, a template, and the true models."""
    rng, chunks = np.random.default_rng(0), []
    for whole in stream.chunks:
        for first in range(0, len(whole) - length + 1, length):
            net, knee_hz = 3 * white ** rng.random(), 0.01 * red ** (rng.random() / 2)
            model, drift = sl.NoiseModel(net=net, knee_hz=knee_hz, alpha=-2), np.cumsum(rng.normal(size=length))
            fields = {key: getattr(whole, key)[first : first + length] for key in ("signal", "theta", "phi")}
            fields["signal"] = (
                fields["signal"] + drawn(model.power, length, len(chunks)) + 2 * drift + 1e3 * rng.normal()
            )
            chunks.append(fields | {"noise": model, "templates": {"drift": drift}, "sample_rate_hz": 1})
    return stream_of(*chunks)


@pytest.mark.parametrize(("white", "red"), [(1000, 1), (30, 30), (1, 1000)])
def test_hundreds_of_chunks_with_their_own_levels_and_a_template(white, red, caplog):
    stream = in_short_chunks(survey(np.zeros(COUNT)), 500, white, red)
    settings = replace(SETTINGS, templates=["drift"])
    best, found = (sl.make_map(s, settings) for s in (stream, sl.estimate_noise(stream, settings).apply(stream)))
    deep = best.sky.hits > 20
    weights = 1 / best.sky.covariance[0, deep]
    best_error, error = (np.sqrt(np.cov((r.sky.values[0] - SKY)[deep], aweights=weights)) for r in (best, found))
    print(best.iterations, found.iterations, best_error, error)
    assert error < 1.15 * best_error
    assert "lost sky" not in caplog.text


def test_short_chunks_with_their_own_levels_on_a_smooth_sky():
    stream, truth = observed(waves(), noise=0)
    stream = in_short_chunks(stream, 106, 30, 30)
    best, found = (
        mapped(s, templates=["drift"]) for s in (stream, stream.with_chunks(lambda chunk: replace(chunk, noise=None)))
    )
    print(best.iterations, found.iterations, errors(best, truth).std(), errors(found, truth).std())
    assert found.details["pointing"] == "bilinear"
    assert errors(found, truth).std() < 1.3 * errors(best, truth).std()


def test_a_constant_detector_is_dropped_by_name_and_never_weighted():
    good = noisy_chunk(20_000)
    write_by_hand("good.h5", {"a/0": good})
    write_by_hand("tod.h5", {"a/0": good, "railed/0": good | {"signal": np.full(20_000, 812.3)}})
    command("map good.h5 --nside 4 --output good.fits")
    command("map tod.h5 --nside 4 --output own.fits")
    command("noise tod.h5 --nside 4 --iterations 1 --output noise.h5")
    command("map tod.h5 --nside 4 --noise noise.h5 --output estimated.fits")
    assert record("noise.h5")["dropped"] == ["railed"]
    for name, bound in (("own", 1e-9), ("estimated", 0.1)):
        assert "railed" in record(f"{name}.fits")["warnings"][0]
        assert fits_values(f"{name}.fits") == pytest.approx(fits_values("good.fits"), abs=bound)


def test_a_mask_that_hides_a_whole_detector_is_named():
    north = noisy_chunk(5000) | {"theta": np.linspace(0.1, 0.4, 5000)}
    write_by_hand("tod.h5", {"wide/0": noisy_chunk(5000), "north/0": north})
    sl.write_map("mask.fits", sl.SkyMap.from_array(1.0 * (np.arange(192) > 60), frame="ecliptic"))
    done = command("noise tod.h5 --nside 4 --mask mask.fits --output out.h5", check=False)
    assert_refused(done, "mask.fits", "north")


def test_a_scan_that_never_crosses_itself_leaves_no_dips_at_its_harmonics(caplog):
    law = {"net": 19.0, "knee_hz": 0.1, "alpha": -1.0}
    spinner = {"step_arcmin": 20, "precession_deg": 0}
    settings = {"sample_rate_hz": 4, "periods": 400, "period_s": 60, "spinner": spinner, "detectors": [law]}
    sky = sl.SkyMap.from_array(100 * np.random.default_rng(2).standard_normal(12 * 32**2), frame="ecliptic", unit="uK")
    stream = sl.simulate(settings, sky=sky).with_chunks(lambda chunk: replace(chunk, noise=None))
    model = sl.estimate_noise(stream, sl.MapSettings(nside=32)).apply(stream).chunks[0].noise
    harmonics_hz = np.arange(1, 6) / 60
    assert model.power(harmonics_hz) == pytest.approx(sl.NoiseModel(**law).power(harmonics_hz), rel=0.15)
    assert not caplog.text.count("lost sky")


def test_a_pilot_map_of_a_part_of_a_long_stream_gives_the_same_estimate(monkeypatch):
    count = 500_000
    stream = survey(
        drawn(lambda f: 1 + 0.003 / f, count),
        flags=mixed_flags(np.random.default_rng(0), count) * (np.arange(count) % 9000 < 900),
    )
    monkeypatch.setattr(setup, "LONG_TILE_BATCHES", 1)
    whole = sl.estimate_noise(stream, SETTINGS, iterations=1).apply(stream).chunks[0].noise
    monkeypatch.setattr(setup, "_THINNED_SAMPLES", count // 5)
    part = sl.estimate_noise(stream, SETTINGS, iterations=1).apply(stream).chunks[0].noise
    assert part != whole
    assert (part.net, part.knee_hz, part.alpha) == pytest.approx((whole.net, whole.knee_hz, whole.alpha), rel=5e-3)
    assert part.power(np.array([3e-4, 3e-3, 0.3])) == pytest.approx([11, 2, 1.01], rel=0.1)


def test_the_lowest_modes_of_very_many_stretches_do_not_speak_against_the_law():
    stretches = drawn(lambda f: 1 + 0.1 / f, 3000 * 100).reshape(3000, 100)
    sums = sum(binned_periodogram(stretch, 1.0, bin_edges_hz(0.004, 0.5)) for stretch in stretches)
    spectrum = fit_spectrum(Periodogram(*sums, sums[0]), 0.0, np.inf)
    assert spectrum.power[0] < 0.85 * (1 + 0.1 / spectrum.frequency_hz[0])
    assert not spectrum.misfit
