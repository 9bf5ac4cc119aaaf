"""Time stamps as clocks give them. The truth is the sample numbers that they were made from."""

import numpy as np
import pytest
import skyloom as sl
from skyloom.streams.importers.timing import fit_times

UNBROKEN = np.arange(6000)
GAPPED = np.delete(UNBROKEN, np.r_[700, 1500:1503, 2200, 3000:3400, 5000:5010])


def fitted(samples, time_s, stated_hz=None):
    track = np.c_[np.cos(samples / 300), np.sin(samples / 300), 0 * samples]
    return fit_times(np.asarray(time_s, float), "scan", stated_hz, lambda: track)


CLOCKS = {
    "exact": (19.1, lambda t: 1.7e9 + t),
    "milliseconds at 488 Hz": (488.28125, lambda t: np.round(t, 3)),
    "milliseconds at 417 Hz": (417, lambda t: np.round(t, 3)),
    "milliseconds at 340 Hz": (340, lambda t: np.round(t, 3)),
    "milliseconds at 180 Hz": (180.4, lambda t: np.round(t, 3)),
    "hundredths, cut off": (32.5079, lambda t: np.floor(t * 100) / 100),
    "single precision": (100, lambda t: np.float32(40_000 + t)),
    "days to 7 places": (25, lambda t: np.round(56811.4 + t / 86400, 7) * 86400),
    "normal jitter": (50, lambda t: t + np.random.default_rng(0).normal(0, 0.12 / 50, len(t))),
    "uniform jitter": (50, lambda t: t + np.random.default_rng(0).uniform(-0.35 / 50, 0.35 / 50, len(t))),
    "some stamps late": (10, lambda t: t + 0.07 * (np.arange(len(t)) % 97 == 50)),
}


@pytest.mark.parametrize("samples", [UNBROKEN, GAPPED], ids=["unbroken", "gapped"])
@pytest.mark.parametrize("clock", CLOCKS)
def test_rounding_and_jitter_are_told_from_gaps(clock, samples):
    rate_hz, stamp = CLOCKS[clock]
    timing = fitted(samples, stamp(samples / rate_hz))
    assert np.array_equal(timing.strides, np.diff(samples))
    assert timing.rate_hz == pytest.approx(rate_hz, rel=1e-5)
    assert not timing.doubts


@pytest.mark.parametrize(("rate_hz", "places"), [(10, 0), (152.6, 2), (700, 3), (800, 3), (990, 3), (2000, 3)])
def test_a_clock_coarser_than_half_a_sample(rate_hz, places):
    timing = fitted(UNBROKEN, np.round(UNBROKEN / rate_hz, places))
    assert np.all(timing.strides == 1)
    assert timing.rate_hz == pytest.approx(rate_hz, rel=1e-4)


def test_rows_that_are_missing_or_doubled_regularly_are_not_taken_for_rounding():
    samples = UNBROKEN[UNBROKEN % 5 != 4]
    timing = fitted(samples, samples / 1000)
    assert (timing.rate_hz, timing.strides.tolist()) == (pytest.approx(1000), np.diff(samples).tolist())
    for doubled in (np.repeat(UNBROKEN, 2), np.sort(np.r_[UNBROKEN, 77])):
        with pytest.raises(sl.Refusal, match="repeats"):
            fitted(doubled, doubled / 10)


@pytest.mark.parametrize("pause", [0.5, 10.5, 5000])
def test_a_pause_off_the_beat_or_a_long_one_starts_a_chunk(pause):
    timing = fitted(UNBROKEN, (UNBROKEN + pause * (UNBROKEN > 999)) / 25)
    assert np.flatnonzero(timing.strides != 1).tolist() == [999]
    assert (timing.strides[999], timing.rate_hz) == (0, pytest.approx(25, rel=1e-9))


@pytest.mark.parametrize("stated_hz", [None, 25])
def test_pauses_a_little_off_the_beat_do_not_bias_the_rate(stated_hz):
    scans = UNBROKEN // 50
    timing = fitted(UNBROKEN + 20 * scans, (UNBROKEN + 20.25 * scans) / 25, stated_hz)
    assert (timing.rate_hz, set(timing.strides), timing.doubts) == (pytest.approx(25, rel=1e-9), {1, 21}, ())


@pytest.mark.parametrize("stated_hz", [5, 10.3, 20])
def test_a_stated_rate_is_held_against_the_times(stated_hz):
    timing = fitted(UNBROKEN, UNBROKEN / 10, stated_hz)
    assert (timing.rate_hz, set(timing.strides)) == (pytest.approx(10), {1})
    assert "is given as" in timing.doubts[0]
    assert fitted(UNBROKEN, UNBROKEN / 10, 10.001).rate_hz == 10.001


@pytest.mark.parametrize("later_step", [1.2, 2.0])
def test_a_change_of_rate_is_noticed(later_step):
    assert fitted(UNBROKEN, np.cumsum(np.where(UNBROKEN < 4000, 1, later_step))).doubts


@pytest.mark.parametrize("draw", [lambda rng: rng.exponential(size=6000), lambda rng: rng.uniform(0.3, 1.7, 6000)])
def test_times_with_no_beat_are_refused(draw):
    with pytest.raises(sl.Refusal, match="evenly"):
        fitted(UNBROKEN, np.cumsum(draw(np.random.default_rng(0))))
