import numpy as np
import pytest
import skyloom as sl
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import welch
from skyloom.simulation.noise import circle_noise, stream_noise
from support import power

LAW = {"net": 3.0, "knee_hz": 0.2, "alpha": -1.6, "f_min_hz": 1e-4}
MODEL = sl.NoiseModel(**LAW)


@pytest.mark.parametrize("band", [0, 1, 2])
def test_spectrum_follows_the_law_through_every_crossover(band):
    law, rate = LAW | {"f_min_hz": 1e-7}, 10 / 64**band
    noise = stream_noise(sl.NoiseModel(**law), 10, ("k",), 0, 1 << 23, band)
    frequency, density = welch(noise, rate, nperseg=1 << 16)
    ratio = density / 2 / power(frequency, **law)
    for low, high in ((8, 32), (32, 128), (128, 1000), (1000, 2000 if band else 32768)):
        assert ratio[low:high].mean() == pytest.approx(1, abs=5 / np.sqrt(128 * (high - low)))


def test_net_is_not_the_rms_of_a_sample():
    assert stream_noise(sl.NoiseModel(net=3), 100, ("k",), 0, 10**6).std() == pytest.approx(30, rel=3e-3)


@given(st.integers(0, 2 * 10**9), st.integers(1, 70_000), st.integers(1, 70_000))
def test_noise_does_not_depend_on_how_the_stream_is_cut(start, first, second):
    cuts = [(start, start + first), (start + first, start + first + second)]
    parts = np.concatenate([stream_noise(MODEL, 10, ("k",), *cut) for cut in cuts])
    assert np.abs(parts - stream_noise(MODEL, 10, ("k",), start, start + first + second)).max() < 1e-9


def test_seeds_realisations_and_detectors_are_independent():
    def draw(seed=1, realisation=2, name="a"):
        settings = {"seed": seed, "realisation": realisation, "detectors": [{"name": name, "knee_hz": 0}]}
        return sl.simulate(settings | {"content": "noise"}).chunks[0].signal[:100_000]

    assert np.array_equal(draw(), draw())
    correlations = np.corrcoef([draw(), draw(seed=2, realisation=1), draw(realisation=3), draw(name="b")])
    assert np.abs(correlations - np.eye(4)).max() < 0.015


def test_chunks_continue_each_other_unless_their_noise_differs():
    base = {"content": "noise", "periods": 4, "detectors": [{"knee_hz": 0.01}]}
    whole = sl.simulate(base).chunks[0].signal[:]
    pieces = sl.simulate(base | {"chunk_periods": 2, "noise_pieces": [{}, {"net_factor": 3}]}).chunks
    assert np.concatenate([pieces[0].signal[:], pieces[1].signal[:] / 3]) == pytest.approx(whole)
    assert pieces[1].noise.net == 3 * pieces[0].noise.net


@pytest.mark.parametrize("bins", [20, 21])
def test_circles_have_the_spectrum_over_their_turns(bins):
    circles = circle_noise(MODEL, 10, ("k",), 0, np.full(20_000, 60.0), bins).reshape(-1, bins)
    measured = np.mean(np.abs(np.fft.rfft(circles)) ** 2, axis=0) / (10 * bins)
    assert measured[1:] == pytest.approx(power(np.fft.rfftfreq(bins, 0.1)[1:], **LAW) / 60, rel=0.04)
    assert np.array_equal(circle_noise(MODEL, 10, ("k",), 37, np.full(2, 60.0), bins), circles[37:39].ravel())


def test_a_table_must_rise_in_frequency():
    with pytest.raises(sl.Refusal, match="'table' do not rise"):
        sl.NoiseModel(net=1, table=((1.0, 1.0), (0.1, 10.0))).check("model")
