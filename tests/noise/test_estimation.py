from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from skyloom.streams.select import piece_of
from support import mixed_flags, noisy_chunk, power, red_noise, scan, seen, stream_of, write_by_hand

COUNT, NSIDE = 1_000_000, 64
THETA, PHI, PSI = scan(COUNT, turn=601.3, sweep=500_009)
SKY = 1000 * np.random.default_rng(1).standard_normal((3, 12 * NSIDE**2))


def chunk(knee_hz, alpha, net=2.0, polarised=False, seed=0):
    noise = red_noise(np.random.default_rng(seed), COUNT, 10, net=net, knee_hz=knee_hz, alpha=alpha, f_min_hz=1e-5)
    signal = seen(SKY, THETA, PHI, PSI if polarised else None) + noise
    return {"signal": signal, "theta": THETA, "phi": PHI, "psi": PSI, "noise": None}


def assert_recovers(fit, knee_hz, alpha, net=2.0):
    print(fit)
    assert fit.net == pytest.approx(net, rel=0.01)
    assert fit.knee_hz == pytest.approx(knee_hz, rel=0.1)
    assert fit.alpha == pytest.approx(alpha, abs=0.1)


@pytest.mark.parametrize(
    ("knee_hz", "alpha", "stokes", "flagged"),
    [(0.02, -1, "I", False), (0.2, -1.6, "I", False), (0.2, -1.6, "I", True), (0.1, -1, "IQU", True)],
)
def test_law_is_recovered_under_a_bright_sky(knee_hz, alpha, stokes, flagged):
    data = chunk(knee_hz, alpha, polarised=stokes == "IQU")
    if flagged:
        data["flags"] = mixed_flags(np.random.default_rng(2), COUNT)
        data["signal"][data["flags"]] = np.nan
    estimate = sl.estimate_noise(stream_of(data), sl.MapSettings(nside=NSIDE, stokes=stokes))
    assert_recovers(estimate.spectra["detector"].fit, knee_hz, alpha)


def test_iteration_zero_is_the_papers_estimate_with_its_lost_degrees_of_freedom():
    data = chunk(1e-9, -1)
    pixels = hp.ang2pix(NSIDE, THETA, PHI)
    residual = data["signal"] - np.bincount(pixels, data["signal"])[pixels] / np.bincount(pixels)[pixels]
    spectrum = sl.estimate_noise(stream_of(data), sl.MapSettings(nside=NSIDE), iterations=0).spectra["detector"]
    assert np.average(spectrum.power, weights=spectrum.modes) * 10 == pytest.approx(residual.var(), rel=1e-4)


def test_chunks_with_offsets_and_their_own_noise_and_the_file_that_holds_them():
    first, second = chunk(0.1, -1), chunk(0.2, -1.5, net=4, seed=1)
    second["signal"] += 1e4
    stream = stream_of(first, second)
    sl.estimate_noise(stream, sl.MapSettings(nside=NSIDE), per_chunk=True).write("noise.h5")
    estimate = sl.NoiseEstimate.read("noise.h5")
    fitted = estimate.apply(stream).chunks
    assert_recovers(fitted[0].noise, 0.1, -1)
    assert_recovers(fitted[1].noise, 0.2, -1.5, net=4)
    frequency = np.geomspace(0.05, 4, 9)
    table = estimate.apply(stream.in_unit("mK"), tabulated=True).chunks[0].noise
    assert 1e6 * table.power(frequency) == pytest.approx(power(frequency, 2, 0.1, -1, 0), rel=0.15)
    with pytest.raises(sl.Refusal, match="no detector 'other'"):
        estimate.apply(stream_of(first | {"detector": "other"}))


def test_the_table_follows_a_line_that_the_law_misses_and_makes_a_better_map():
    data = chunk(0.05, -1)
    rng, frequency = np.random.default_rng(3), np.fft.rfftfreq(COUNT, 0.1)
    data["signal"] += np.fft.irfft(np.fft.rfft(rng.standard_normal(COUNT)) * 40 * (np.abs(frequency - 0.5) < 0.1))
    stream, settings = stream_of(data), sl.MapSettings(nside=NSIDE)
    estimate = sl.estimate_noise(stream, settings)
    errors = []
    for choice in ({"model": "fit"}, {"tabulated": True}, {}):
        sky = sl.make_map(estimate.apply(stream, **choice), settings).sky
        errors.append((sky.values[0] - SKY[0])[sky.hits > 5].std())
    assert errors[2] == errors[1] < 0.9 * errors[0]


def test_a_mask_keeps_structure_within_pixels_out_of_the_estimate():
    data, band = chunk(0.1, -1), np.abs(np.cos(THETA)) < 0.05
    data["signal"] += 100 * band * np.random.default_rng(4).standard_normal(COUNT)
    keep = np.abs(hp.pix2vec(32, np.arange(12 * 32**2))[2]) > 0.1
    stream, settings = stream_of(data), sl.MapSettings(nside=NSIDE)
    assert sl.estimate_noise(stream, settings, iterations=0).spectra["detector"].fit.net > 4
    masked = sl.estimate_noise(stream, settings, mask=sl.SkyMap.from_array(keep, frame="ecliptic"))
    assert_recovers(masked.spectra["detector"].fit, 0.1, -1)


@pytest.mark.parametrize("alpha", [-1, -1.7])
def test_law_is_recovered_from_averaged_circles(alpha):
    settings = {"content": "noise", "period_s": 1200, "detectors": [{"net": 2, "alpha": alpha}]}
    sl.write_stream("circles.h5", sl.average(sl.simulate(settings)))
    estimate = sl.estimate_noise(sl.read_stream("circles.h5"), sl.MapSettings(nside=32))
    assert_recovers(estimate.spectra["D1"].fit, 0.1, alpha)


def test_fits_of_chunks_that_share_a_name_follow_their_files():
    for name, scale in (("a.h5", 1), ("b.h5", 3)):
        noise = red_noise(np.random.default_rng(scale), 50_000, 10, net=scale, knee_hz=0.2, alpha=-1, f_min_hz=1e-4)
        write_by_hand(name, {"d/0": noisy_chunk(50_000, signal=noise)})
    estimate = sl.estimate_noise(sl.read_stream(["a.h5", "b.h5"]), sl.MapSettings(nside=4), per_chunk=True)
    estimate.write("noise.h5")
    swapped = sl.NoiseEstimate.read("noise.h5").apply(sl.read_stream(["b.h5", "a.h5"]))
    assert [chunk.noise.net for chunk in swapped.chunks] == pytest.approx([3, 1], rel=0.03)


@pytest.mark.parametrize("starts_s", [(0.0, 1e5), (None, None)])
def test_a_chunks_own_model_reaches_it_and_no_other_of_its_name(starts_s, caplog):
    for night, (start_s, net) in enumerate(zip(starts_s, (1, 5), strict=True)):
        Path(f"night{night}").mkdir()
        fields = noisy_chunk(6000, night) | ({} if start_s is None else {"start_s": start_s})
        write_by_hand(
            f"night{night}/tod.h5", {"d/0": fields | {"signal": net * np.random.default_rng(night).normal(size=6000)}}
        )
    stream = sl.read_stream(["night0/tod.h5", "night1/tod.h5"])
    estimate = sl.estimate_noise(stream, sl.MapSettings(nside=1), per_chunk=True, threads=1)
    only_one = replace(estimate, spectra={key: own for key, own in estimate.spectra.items() if key != "d/0"})
    shortened = stream.with_chunks(lambda chunk: piece_of(replace(chunk, file="circles.h5"), chunk.name, 0, 100))
    for given in (stream, shortened):
        assert [c.noise.net * 10**0.5 for c in estimate.apply(given).chunks] == pytest.approx([1, 5], rel=0.05)
        assert [c.noise for c in only_one.apply(given).chunks] == [
            estimate.spectra[key].model for key in ("d", "d/0~1")
        ]
    assert ("only their order" in caplog.text) == (None in starts_s)
    (second,) = estimate.apply(replace(stream, chunks=[replace(shortened.chunks[1], name="0")])).chunks
    assert second.noise == estimate.spectra["d" if None in starts_s else "d/0~1"].model
