"""Undoing a single pole, against a differential equation that is solved between the samples."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import skyloom as sl
from calibration_cases import Lagging
from skyloom.streams.lag import without_lag
from skyloom.streams.splits import select_split
from support import call, command, fits_values, red_noise, stream_of

CASE = Lagging()


def mapped(stream, case=CASE, **settings):
    return sl.make_map(stream, replace(case.settings, **settings), threads=1)


@pytest.mark.parametrize("tau", [0.2, 2.0, 50.0])
def test_waves_come_back_in_any_slice(tau):
    time, rates = np.arange(3000)[:, None], np.array([0.01, 0.4, 1.5, 2.2])
    recorded = np.real(np.exp(1j * rates * time) / (1 + 1j * rates * tau)).sum(axis=1)
    flags = (time[:, 0] > 2000) & (time[:, 0] % 37 < 9)
    chunk = {"signal": recorded, "theta": np.ones(3000), "phi": np.ones(3000), "flags": flags}
    signal = without_lag(stream_of(chunk | {"time_constant_s": tau / 10})).chunks[0].signal
    assert signal[50:1950] == pytest.approx(np.cos(rates * time).sum(axis=1)[50:1950], abs=1e-5)
    assert np.concatenate([signal[lo : lo + 50] for lo in range(0, 3000, 50)]) == pytest.approx(signal[:], abs=1e-5)


@pytest.mark.parametrize("flagged", [0, 0.1])
def test_the_map_is_that_of_an_instant_detector(flagged):
    case = Lagging(nside=16, flagged=flagged)
    undone, ignored, instant, noisy = (
        case.error(mapped(case.stream(signal, time_constant_s=tau), case).sky.values[0])
        for signal, tau in ((case.signal, 2), (case.signal, 0), (case.instant, 0), (case.signal + case.noise, 2))
    )
    assert undone < min(0.25, 2 * instant, ignored / 30)
    assert noisy < 5.4


def test_the_noise_model_matches():
    """Weights that ignore the risen noise give a noisier map, and the binned map's covariance is its scatter."""
    stream = CASE.stream(CASE.noise)
    unmatched = without_lag(stream).with_chunks(lambda chunk: replace(chunk, undone_time_constant_s=0.0))
    assert np.std(mapped(stream).sky.values) < 0.8 * np.std(mapped(unmatched).sky.values)
    white = CASE.stream(np.random.default_rng(0).normal(0, 10, len(CASE.noise)), noise=sl.NoiseModel(net=10))
    sky = mapped(white, method="binned").sky
    assert np.mean(sky.columns["values"] ** 2 / sky.columns["covariance"]) == pytest.approx(1, abs=0.15)


def test_a_noise_estimate_describes_the_stream_as_recorded():
    stream = CASE.stream(CASE.signal + CASE.noise, noise=None)
    estimate = sl.estimate_noise(stream, CASE.settings, threads=1)
    spectrum = estimate.spectra["detector"]
    assert not spectrum.misfit
    assert spectrum.fit.net == pytest.approx(10, rel=0.03)
    assert spectrum.fit.knee_hz == pytest.approx(CASE.law["knee_hz"], rel=0.25)
    assert CASE.error(mapped(estimate.apply(stream)).sky.values[0]) < 5.4


def test_a_template_and_a_split():
    template = np.random.default_rng(0).standard_normal(len(CASE.signal))
    stream = CASE.stream(CASE.signal + 30 * template, templates={"t": template})
    half = Lagging()
    half.flags = np.arange(len(template)) >= len(template) // 2
    result = mapped(select_split(stream, "half1"), templates=["t"], pointing="bilinear")
    assert result.amplitudes["detector", "t"] == pytest.approx(30, rel=1e-3)
    instant = mapped(half.stream(half.instant, time_constant_s=0), pointing="bilinear")
    assert half.error(result.sky.values[0]) < 2 * half.error(instant.sky.values[0])


def test_cleaning_flags_spikes_as_they_were_recorded():
    signal, spikes = CASE.signal + CASE.noise, np.arange(500, 12_000, 1000)
    signal[spikes] += 3000
    chunk = sl.clean(CASE.stream(signal), CASE.settings, threads=1).stream.chunks[0]
    flags = chunk.flags[:]
    assert flags[spikes].all() and flags.sum() < 6 * len(spikes)
    assert chunk.time_constant_s == 2 and np.array_equal(chunk.signal[:], signal)


def test_tile_edges_ranks_and_files():
    count, rng = 300_000, np.random.default_rng(0)
    flags = np.repeat(rng.random(count // 8) < 0.05, 8)
    noise = red_noise(rng, count, 1.0, **CASE.law)
    repeated = {name: np.resize(getattr(CASE, name), count) for name in ("signal", "theta", "phi")}
    chunk = {"flags": flags, "time_constant_s": 2.0, "sample_rate_hz": 1.0, "noise": sl.NoiseModel(**CASE.law)}
    stream = stream_of(repeated | chunk | {"signal": repeated["signal"] + noise})
    sl.write_stream("tod.h5", stream)
    command("map tod.h5 --nside 8 --pointing nearest --tolerance 1e-9 --threads 1 --output map.fits", ranks=2)
    at_once = without_lag(stream).with_chunks(lambda chunk: replace(chunk, signal=chunk.signal[:]))
    whole = mapped(at_once, pointing="nearest", tolerance=1e-9).sky.values[0]
    assert fits_values("map.fits") == pytest.approx(whole, abs=1e-4)
    with h5py.File("tod.h5") as file:
        assert file.attrs["version"] == 2  # version 1.0.0 would map it with the lag


def test_simulating_and_averaging():
    survey = "simulation={periods: 60, period_s: 240, sample_rate_hz: 2, content: signal, spinner: {step_arcmin: 360}"
    survey += ", sky: {nside: 8, cmb: none, synchrotron_uk: 1000, fwhm_arcmin: 1500, sampling: exact}}"
    for tau_s in (0, 1):
        call(
            f"simulate --output {tau_s}.h5 --set '{survey}' --set 'simulation.detectors=[{{time_constant_s: {tau_s}}}]'"
        )
    instant, slow = (sl.read_stream(f"{tau_s}.h5") for tau_s in (0, 1))
    turns = [np.fft.rfft(stream.chunks[0].signal[120:240])[1:8] for stream in (instant, slow)]
    assert turns[1] / turns[0] == pytest.approx(1 / (1 + 2j * np.pi * np.arange(1, 8) / 60), abs=1e-4)
    sl.write_stream("circles.h5", sl.average(slow))
    circles = sl.read_stream("circles.h5").chunks[0]
    assert circles.signal[:] == pytest.approx(sl.average(instant).chunks[0].signal[:], abs=0.05)
    assert (circles.time_constant_s, circles.noise.undone_time_constant_s) == (0, 1)


def test_shared_noise_that_has_lagged_is_found_and_weighed():
    detectors = [{"name": str(n), "net": 5, "knee_hz": 0.0, "offset_deg": 20 * n} for n in range(4)]
    survey = {"periods": 30, "period_s": 240, "sample_rate_hz": 2, "spinner": {"step_arcmin": 720}, "content": "noise"}
    survey |= {"shared_modes": [{"net": 100, "knee_hz": 0.1, "alpha": -1.5}]}
    stream = sl.simulate(survey | {"detectors": [d | {"time_constant_s": 0.4 * n} for n, d in enumerate(detectors)]})
    settings = sl.MapSettings(nside=4, pointing="nearest")
    estimate = sl.estimate_noise(stream, settings, threads=1)
    modelled = estimate.apply(stream)
    assert [len(chunk.noise.shared) for chunk in modelled.chunks] == [1] * 4
    assert [chunk.noise.power(np.array(0.5)) ** 0.5 for chunk in modelled.chunks] == pytest.approx([5] * 4, rel=0.1)
    noise = [np.std(sl.make_map(given, settings, threads=1).sky.values) for given in (modelled, stream)]
    assert noise[0] < 1.2 * noise[1]


@pytest.mark.parametrize("tau_s", [-1.0, np.nan, 5000.0, "slow"])
def test_a_bad_time_constant_is_refused(tau_s):
    with pytest.raises(sl.Refusal, match="time_constant_s"):
        CASE.stream(CASE.signal, time_constant_s=tau_s)
