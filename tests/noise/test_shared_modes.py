"""Finding shared noise in data whose model is not given."""

from dataclasses import replace

import numpy as np
import pytest
import skyloom as sl
from arrays import NSIDE, Array
from support import call, command, power, record


@pytest.mark.parametrize("options", [{}, {"stokes": "IQU", "sky_rms": 150}])
def test_estimated_modes_give_the_true_models_map(options, caplog):
    case = Array(0, detectors=12, **options).flag()
    estimate, result = case.estimated()
    assert estimate.shared_modes == 2
    assert case.excess(result, case.mapped()) < 0.005
    for row, law in enumerate(case.laws):
        assert estimate.spectra[f"d{row}"].model.power(np.array(3.0)) == pytest.approx(power(3.0, **law), rel=0.06)
    assert not caplog.records


def test_independent_detectors_get_no_modes_however_much_sky_they_share():
    case = Array(1, modes=0, sky_rms=300)
    estimate, result = case.estimated()
    assert estimate.shared_modes == 0
    assert case.excess(result, case.mapped()) < 0.001


def test_three_detectors_and_a_minute_of_data_show_their_mode():
    assert Array(6, detectors=3, chunks=2, samples=400, modes=1).estimated()[0].shared_modes == 1


def test_a_smooth_sky_keeps_its_power():
    case = Array(2, detectors=12, smooth=True, sky_rms=100)
    estimate, result = case.estimated()
    truth = case.deep(case.mapped(case.stream(signal=lambda scan: scan["sky"]), method="binned"))[0]
    assert result.details["pointing"] == "bilinear"
    assert estimate.shared_modes >= 2
    assert (case.deep(result)[0] @ truth / (truth @ truth)) ** 2 == pytest.approx(1, abs=0.005)


def test_gains_that_pass_for_couplings_are_reported_and_can_be_undone(caplog):
    case = Array(3, detectors=12, modes=1, sky_rms=30)
    gains = case.couplings[:, 0] / case.couplings.mean()
    stream = case.stream(False, lambda scan: case.signal(scan) + (gains[:, None] - 1) * scan["sky"])
    error = np.std(case.deep(case.estimated(stream)[1]) - case.deep(case.sky))
    assert "--mode-gains" in caplog.text
    caplog.clear()
    estimate, result = case.estimated(stream, mode_gains=True)
    assert np.allclose([estimate.gains[f"d{row}"] for row in range(12)], gains, atol=0.003)
    assert np.std(case.deep(result) - case.deep(case.sky)) < 0.3 * error
    assert not caplog.records
    sl.write_stream("tod.h5", stream)
    estimate.write("noise.h5")
    sl.write_map("sky.fits", sl.SkyMap.from_array(case.sky, frame=stream.frame, unit=stream.unit))
    call("simulate --like tod.h5 --noise noise.h5 --sky sky.fits --content signal --threads 1 --output like.h5")
    assert np.std(case.deep(case.mapped(estimate.apply(sl.read_stream("like.h5")))) - case.deep(case.sky)) < 0.01


def test_a_stormy_scan_gets_louder_modes_of_its_own():
    case = Array(4)
    case.scans[1]["modes"] *= 30
    estimate, _ = case.estimated()
    models = [chunk.noise for chunk in estimate.apply(case.stream(False)).chunks if chunk.detector == "d0"]
    shared = [sum(v**2 * mode.power(np.array(0.05)) for mode, v in model.shared) for model in models]
    assert 450 < shared[1] / shared[0] < 1800
    assert 0.5 < shared[2] / shared[0] < 2


def test_an_array_that_is_levelled_in_each_turnaround_is_warned_of(caplog):
    case = Array(7, chunks=2, samples=1500).flag()
    sweep = (np.arange(1500) // 61.7).astype(int)
    for scan in case.scans:
        scan["own"] += case.rng.normal(0, 100, (8, sweep[-1] + 1))[:, sweep]
    assert sl.estimate_noise(case.stream(False), sl.MapSettings(nside=NSIDE), shared_modes=2, threads=1).shared_modes
    assert "jumps across" in caplog.text


def test_the_command_finds_the_same_on_three_ranks_and_refuses_what_cannot_be():
    case = Array(5).flag()
    sl.write_stream("tod.h5", case.stream(False), threads=1)
    command(f"noise tod.h5 --nside {NSIDE} --output noise.h5", ranks=3)
    assert record("noise.h5")["shared_modes"] == 2
    read = case.mapped(sl.NoiseEstimate.read("noise.h5").apply(case.stream(False)))
    assert case.excess(read, case.estimated(sl.read_stream("tod.h5"))[1]) < 1e-8
    call(f"noise tod.h5 --nside {NSIDE} --shared-modes 1 --iterations 1 --output one.h5")
    assert record("one.h5")["shared_modes"] == 1
    with pytest.raises(sl.Refusal, match="no 9 detectors"):
        case.estimated(shared_modes=8)
    with pytest.raises(sl.Refusal, match="whole number or auto"):
        case.estimated(shared_modes="all")
    apart = case.stream(False).with_chunks(lambda c: replace(c, start_s=c.start_s + int(c.detector[1:])))
    with pytest.raises(sl.Refusal, match="share no noise"):
        case.estimated(apart, mode_gains=True, iterations=1)
