"""Faults of the readout that look like good data, and good data that look like faults."""

from dataclasses import replace

import numpy as np
import pytest
import skyloom as sl
from patches import NSIDE, WHITE, errors, mapped, observed, waves
from skyloom.cleaning.dropouts import find_dropouts
from skyloom.core.parallel import Team
from support import command, record

SETTINGS = sl.MapSettings(nside=NSIDE)


def with_a_quiet_stretch(sees_sky):
    """One detector's two scans. Part of the first has a tenth of the noise."""
    (noisy, truth), (calm, _) = (
        observed(waves(), law=WHITE, noise=3.0 * k, known=False, detector="d") for k in (1, 0.1)
    )
    signal = noisy.chunks[0].signal.copy()
    signal[6000:9000] = calm.chunks[0].signal[6000:9000] if sees_sky else np.random.default_rng(1).normal(0, 3, 3000)
    return replace(noisy, chunks=[replace(noisy.chunks[0], signal=signal, name="first"), noisy.chunks[1]]), truth


def test_a_dropout_is_flagged_on_any_ranks():
    stream, truth = with_a_quiet_stretch(sees_sky=False)
    sl.write_stream("tod.h5", stream)
    command(f"clean tod.h5 --nside {NSIDE} --output clean.h5", ranks=3)
    (event,) = record("clean.h5")["events"]
    assert event["kind"] == "dropout"
    assert 5850 < event["start"] <= 6000 and 9000 <= event["stop"] < 9150
    assert errors(mapped(sl.read_stream("clean.h5")), truth).std() < 15  # twice the white noise of a pixel


def test_a_quiet_stretch_that_sees_the_sky_is_kept():
    assert sl.clean(with_a_quiet_stretch(sees_sky=True)[0], SETTINGS, threads=1).flagged_fraction < 0.001


@pytest.mark.parametrize(("step", "tau_s"), [(30, 0.0), (60, 0.0), (30, 1.0)])
def test_a_coarse_converter_makes_no_glitches_and_hides_no_strong_one(step, tau_s):
    stream, _ = observed(waves(rms=30), law=WHITE, known=False, time_constant_s=tau_s)
    stream = stream.with_chunks(lambda chunk: replace(chunk, signal=step * np.round(chunk.signal / step)))
    stream.chunks[0].signal[5000] += 10 * step
    (event,) = sl.clean(stream, SETTINGS, threads=1).report["events"]
    assert event["start"] <= 5000 < event["stop"] < event["start"] + 10


def test_a_quiet_stretch_with_the_wrong_sign_is_kept_and_named(caplog):
    stream, _ = with_a_quiet_stretch(sees_sky=True)
    stream.chunks[0].signal[6000:9000] *= -1
    assert not find_dropouts(stream, SETTINGS, Team(threads=1))
    assert "another gain" in caplog.text
