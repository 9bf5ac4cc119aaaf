"""Small rasters that a bright sky fills, so that interpolation errs by far more than the noise."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from patches import errors, mapped

SETTINGS = sl.MapSettings(nside=1024)
SCANS, SAMPLES, GAP = 64, 100, 24


def nebula(peak_k, *, walk_k=0.004, jump_k=0.0, seed=0):
    """One chunk of crossed scans with flagged turnarounds, and the mean of the sky's samples in each RING pixel."""
    rng = np.random.default_rng(seed)
    scan, sample = np.divmod(np.arange(SCANS * (SAMPLES + GAP)), SAMPLES + GAP)
    along, across = (-1) ** scan * (sample / SAMPLES - 0.5), scan % (SCANS // 2) / (SCANS // 2) - 0.5
    place_deg = 0.8 * np.where(scan < SCANS // 2, along + 1j * across, across + 1j * along) * np.exp(0.3j)
    sky = peak_k * (np.exp(-(abs(place_deg / 0.3) ** 2)) + 0.5 * np.exp(-(abs((place_deg - 0.1j) / 0.13) ** 2)))
    noise = rng.normal(0, 0.01, len(sky)) + np.cumsum(rng.normal(0, walk_k, len(sky)))
    signal, turning = sky + noise + rng.normal(0, jump_k, SCANS)[scan], sample >= SAMPLES
    theta, phi = np.radians(80 + place_deg.imag), np.radians(40 + place_deg.real)
    pixels, index = np.unique(hp.ang2pix(SETTINGS.nside, theta, phi)[~turning], return_inverse=True)
    truth = np.zeros(pixels[-1] + 1)
    truth[pixels] = np.bincount(index, sky[~turning]) / np.bincount(index)
    chunk = sl.Chunk(signal=signal, theta=theta, phi=phi, flags=turning, sample_rate_hz=10)
    return sl.Stream(chunks=[chunk], frame="equatorial", unit="K"), truth


def error_k(stream, truth):
    return errors(mapped(stream, nside=SETTINGS.nside), truth).std()


def test_the_error_of_interpolation_is_no_glitch():
    result = sl.clean(nebula(60)[0], SETTINGS, threads=1)
    assert (result.flagged_fraction, len(result.stream.chunks)) == (0, 1)


def test_glitches_on_a_bright_sky_go_and_little_else():
    stream, _ = nebula(60)
    (chunk,), row = stream.chunks, SAMPLES + GAP
    spikes = np.array([17 * row + 50, 44 * row + 30, 2 * row + 10])  # on the peak, on its slope, and in a corner
    signal, burst = chunk.signal.copy(), np.arange(52 * row + 20, 52 * row + 60)
    signal[spikes] += 10, -4, 0.5
    signal[burst] += np.random.default_rng(1).normal(0, 3, len(burst))
    cleaned = sl.clean(replace(stream, chunks=[replace(chunk, signal=signal)]), SETTINGS, threads=1).stream
    flagged = np.flatnonzero(np.concatenate([piece.flags[:] != 0 for piece in cleaned.chunks]) & ~chunk.flags)
    assert np.isin(spikes, flagged).all()
    assert np.isin(burst, flagged).mean() > 0.9
    assert len(flagged) < 1.5 * SAMPLES  # so strong a burst takes its scan with it on a blank sky too


@pytest.mark.parametrize(("jump_k", "splits"), [(0, 0), (3, SCANS - 1)])
def test_gaps_are_split_and_warned_of_only_if_the_level_jumps(jump_k, splits, caplog):
    stream, truth = nebula(5, jump_k=jump_k)
    sl.estimate_noise(stream, SETTINGS, threads=1)
    assert ("jumps across" in caplog.text) == bool(splits)
    result = sl.clean(stream, SETTINGS, threads=1)
    assert (result.report["splits_at_gaps"], len(result.stream.chunks)) == (splits, splits + 1)
    assert error_k(result.stream, truth) < 0.01  # the noise of one sample


def test_red_noise_does_not_flatten_a_bright_sky():
    stream, truth = nebula(80, walk_k=0.03)
    assert error_k(stream, truth) < 0.03 * (SAMPLES / 2) ** 0.5  # the drift over half a scan


def test_scans_of_a_steep_sky_weigh_alike_unless_one_is_far_noisier():
    stream, truth = nebula(80)
    (whole,), rng = stream.chunks, np.random.default_rng(1)
    rows = {name: getattr(whole, name).reshape(SCANS, -1)[:, :SAMPLES] for name in ("signal", "theta", "phi")}
    scans = [
        sl.Chunk(**{name: values[k] for name, values in rows.items()}, sample_rate_hz=10, name=f"s{k}")
        for k in range(SCANS)
    ]
    assert error_k(replace(stream, chunks=scans), truth) < 2 * error_k(stream, truth)
    scans[3] = replace(scans[3], signal=scans[3].signal + rng.normal(0, 3, SAMPLES))
    stream = replace(stream, chunks=scans)
    nets = np.array([chunk.noise.net for chunk in sl.estimate_noise(stream, SETTINGS, threads=1).apply(stream).chunks])
    assert nets[3] > 5 * np.median(nets)
