import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import skyloom as sl
from patches import NSIDE, STEEP, WHITE, errors, mapped, observed, source, waves
from support import command, record, red_noise, scan, seen, stream_of

SKY = 100 * np.random.default_rng(1).standard_normal(12 * 8**2)
SETTINGS = sl.MapSettings(nside=8)


def survey(detectors=2, count=30_000, alpha=-1.5, knee_hz=0.005):
    rng, chunks = np.random.default_rng(0), []
    for number in range(detectors):
        theta, phi, _ = scan(count, turn=201.3, first=number * count, sweep=9001)
        signal = seen(SKY, theta, phi) + red_noise(rng, count, 1, net=10, knee_hz=knee_hz, alpha=alpha, f_min_hz=1e-4)
        chunks.append({"signal": signal, "theta": theta, "phi": phi, "detector": f"d{number}"})
    return stream_of(*(chunk | {"sample_rate_hz": 1, "noise": None} for chunk in chunks))


def spoilt(stream, seed=0):
    rng = np.random.default_rng(seed)

    def spoil(chunk):
        signal = chunk.signal.copy()
        places = iter(rng.permutation(np.arange(500, len(chunk) - 500, 400)))
        for size in np.geomspace(80, 1e5, 12) * rng.choice([-1, 1], 12):
            signal[(first := next(places)) : first + rng.integers(1, 4)] += size
        signal[(first := next(places)) : first + 80] += 5000 * np.exp(-np.arange(80) / 6)
        signal[(first := next(places)) : first + 120] += rng.normal(0, 300, 120)
        signal[(first := next(places)) : first + 90] += 200 * np.sin(1.3 * np.arange(90))
        for size in (300, -8000):
            signal[next(places) :] += size
        signal[(first := next(places)) : first + 40] = 0
        return replace(chunk, signal=signal)

    return stream.with_chunks(spoil)


def flags_of(stream, detector):
    own = [chunk for chunk in stream.chunks if chunk.detector == detector]
    return np.concatenate([np.zeros(len(c), bool) if c.flags is None else c.flags[:] != 0 for c in own])


@pytest.mark.parametrize(("alpha", "knee_hz"), [(-1, 1e-6), (-1.5, 0.005), (-3.5, 0.05)])
def test_gaussian_data_are_left_alone(alpha, knee_hz):
    result = sl.clean(survey(alpha=alpha, knee_hz=knee_hz), SETTINGS)
    assert result.flagged_fraction < 1e-3
    assert not result.dropped
    assert len(result.stream.chunks) == 2


def test_spoilt_data_give_the_map_of_unspoilt_data():
    stream = survey()
    cleaned = sl.clean(spoilt(stream), SETTINGS)
    pure, mended, raw = (
        errors(mapped(s, nside=8, allow_unconverged=True), SKY).std() for s in (stream, cleaned.stream, spoilt(stream))
    )
    assert mended < 1.05 * pure < raw / 3
    assert cleaned.flagged_fraction < 0.03
    assert {event["kind"] for event in cleaned.report["events"]} == {"spike", "interference", "step", "stuck"}


@pytest.mark.parametrize(
    ("law", "peak", "fwhm_pixels", "nside"),
    [(STEEP, 1e4, 2.5, NSIDE), (WHITE, 300, 2, NSIDE), (WHITE, 1e6, 1.2, NSIDE), (WHITE, 3e3, 1.2, NSIDE // 2)],
)
def test_a_bright_source_is_never_cut(law, peak, fwhm_pixels, nside):
    stream, _ = observed(waves(), source(peak, fwhm_pixels=fwhm_pixels), law=law, known=False)
    assert sl.clean(stream, sl.MapSettings(nside=nside)).flagged_fraction == 0


def test_a_spike_on_a_source_goes_and_the_source_stays():
    stream, _ = observed(waves(), source(1e4), known=False)
    on_source = stream.chunks[0].signal - observed(waves(), known=False)[0].chunks[0].signal
    peak = np.argmax(on_source)
    stream.chunks[0].signal[[peak, 2000]] += 2e4, 200
    cleaned = sl.clean(stream, sl.MapSettings(nside=NSIDE)).stream
    flagged = np.flatnonzero(flags_of(cleaned, "d0"))
    assert {peak, 2000} <= set(flagged)
    assert len(flagged) < 10
    assert not flags_of(cleaned, "d1").any()


def test_bad_detectors_are_dropped_by_name_and_an_inverted_one_is_named(caplog):
    stream = survey(5)
    good = stream.chunks[0]
    signals = {
        "dead": 0 * good.signal,
        "railed": np.minimum(good.signal, np.quantile(good.signal, 0.2)),
        "blind": np.random.default_rng(5).normal(0, 0.1, len(good)),
        "inverted": -stream.chunks[1].signal,
    }
    bad = [replace(stream.chunks[name == "inverted"], detector=name, signal=signal) for name, signal in signals.items()]
    result = sl.clean(replace(stream, chunks=[*stream.chunks, *bad]), SETTINGS)
    assert {name: name in reason for name, reason in result.dropped.items()} == dict.fromkeys(list(signals)[:3], True)
    assert "detector inverted sees another sky" in caplog.text


def test_noiseless_data_pass_unchanged():
    stream = survey().with_chunks(lambda chunk: replace(chunk, signal=seen(SKY, chunk.theta, chunk.phi)))
    result = sl.clean(stream, SETTINGS)
    assert (result.flagged_fraction, result.dropped) == (0, {})


def test_the_command_keeps_its_input_reports_and_agrees_on_any_ranks():
    stream, (scans, sample) = survey(3, count=12_000), np.divmod(np.arange(12_000), 1500)
    gaps, levels = (sample < 4) & (scans > 0), 2000 * (-1) ** scans
    levelled = replace(stream.chunks[2], signal=stream.chunks[2].signal + levels, flags=gaps)
    sl.write_stream("tod.h5", replace(stream, chunks=[*spoilt(stream).chunks[:2], levelled]))
    before = hashlib.sha256(Path("tod.h5").read_bytes()).digest()
    for ranks in (1, 3):
        command(f"clean tod.h5 --nside 8 --output clean{ranks}.h5", ranks=ranks)
    assert hashlib.sha256(Path("tod.h5").read_bytes()).digest() == before
    one, three = sl.read_stream("clean1.h5"), sl.read_stream("clean3.h5")
    assert [chunk.name for chunk in one.chunks] == [chunk.name for chunk in three.chunks]
    assert np.mean(flags_of(one, "d1") != flags_of(three, "d1")) < 1e-3
    assert record("clean1.h5")["splits_at_gaps"] == record("clean3.h5")["splits_at_gaps"] == 7
    flagged = np.mean([flags_of(one, name) for name in one.detectors]) - gaps.mean() / 3
    assert record("clean1.h5")["flagged_fraction"] == pytest.approx(flagged, rel=0.1)
    command("plot clean clean1.json --output clean.png")
    assert Path("clean.png").stat().st_size > 20_000
