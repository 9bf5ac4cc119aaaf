from dataclasses import replace

import numpy as np
import pytest
import skyloom as sl
from skyloom.streams.phase import bins_across_gaps
from skyloom.streams.splits import select_split
from support import call, command, mixed_flags, record, without_mean

SURVEY = {"periods": 180, "period_s": 3600, "sample_rate_hz": 4, "content": "noise"}
SURVEY |= {"spinner": {"step_arcmin": 120, "precession_periods": 90}}
SETTINGS = sl.MapSettings(nside=16)


def stored(stream, name="stored.h5"):
    sl.write_stream(name, stream)
    return sl.read_stream(name)


def excess(other, best):
    """Of the rms, from a map's departure from the optimal one, with which that is uncorrelated."""
    return np.sqrt(1 + np.var(other.sky.values - best.sky.values) / np.var(best.sky.values)) - 1


@pytest.mark.parametrize("flagged", [False, True])
@pytest.mark.parametrize("alpha", [-1, -1.7])
def test_averaged_map_is_as_quiet_as_gls_on_the_full_stream(alpha, flagged):
    stream = sl.simulate(SURVEY | {"detectors": [{"alpha": alpha}]})
    if flagged:
        stream = stream.with_chunks(
            lambda chunk: replace(chunk, flags=mixed_flags(np.random.default_rng(0), len(chunk)))
        )
    stream = stored(stream)
    full, circles = sl.make_map(stream, SETTINGS), sl.make_map(stored(sl.average(stream), "circles.h5"), SETTINGS)
    print(excess(circles, full), circles.sky.values.std() / full.sky.values.std())
    assert excess(circles, full) < 0.005
    assert np.median(circles.sky.covariance / full.sky.covariance) == pytest.approx(1, abs=0.005)
    if not flagged:
        joined = sl.make_map(stored(sl.average(stream, join=True), "joined.h5"), SETTINGS)
        destriped = sl.make_map(sl.read_stream("circles.h5"), replace(SETTINGS, method="destripe"))
        assert min(excess(joined, full), excess(destriped, full)) > 0.005
        assert joined.sky.covariance == pytest.approx(full.sky.covariance)


def test_polarised_sky_survives_averaging_with_empty_bins():
    sky = sl.SkyMap.from_array(np.random.default_rng(0).standard_normal((3, 192)), frame="ecliptic", unit="uK")
    detectors = [{"name": str(angle), "pol_angle_deg": angle} for angle in (0, 60, 120)]
    stream = sl.simulate(SURVEY | {"content": "signal", "period_s": 180, "detectors": detectors}, sky=sky)
    stream = stream.with_chunks(lambda chunk: replace(chunk, flags=mixed_flags(np.random.default_rng(1), len(chunk))))
    circles = stored(sl.average(stream))
    counts = circles.chunks[0].counts[:]
    assert counts.min() == 0
    assert counts.sum() == np.count_nonzero(~stream.chunks[0].flags)
    result = sl.make_map(circles, sl.MapSettings(nside=4, stokes="IQU", tolerance=1e-9))
    assert result.sky.values == pytest.approx(without_mean(sky.values), abs=1e-5)


def test_turns_of_no_whole_number_of_samples_are_binned_and_their_scatter_reported():
    stream = stored(sl.simulate(SURVEY | {"sample_rate_hz": 4.00617, "periods": 3}))
    command("average stored.h5 --output circles.h5")
    (chunk,) = sl.read_stream("circles.h5").chunks
    bins = np.rint(stream.chunks[0].phase[:] * 240 / (2 * np.pi)).astype(int) % 240 + 240 * stream.chunks[0].period[:]
    assert np.array_equal(chunk.counts[:], np.bincount(bins))
    plain = np.bincount(bins, stream.chunks[0].signal[:]) / np.bincount(bins)
    assert (chunk.signal[:] - plain).std() < 0.1 * plain.std()
    uniform_arcmin = 21600 * np.sin(np.radians(85)) / 240 / np.sqrt(12)
    assert record("circles.h5")["pointing_scatter_arcmin"] == pytest.approx(uniform_arcmin, rel=0.02)


def test_a_rotating_plate_is_refused_unless_only_intensity_is_kept():
    stream = stored(sl.simulate(SURVEY | {"hwp_hz": 0.137, "periods": 2}))
    with pytest.raises(sl.Refusal, match="half-wave plate"):
        stored(sl.average(stream), "circles.h5")
    command("average stored.h5 --stokes I --output circles.h5")
    assert sl.read_stream("circles.h5").chunks[0].psi is None


def test_reversed_spin_averages_alike_and_a_lone_sample_is_dropped():
    stream = sl.simulate(SURVEY | {"periods": 2, "detectors": [{"alpha": -1.7}]})
    chunk = replace(stream.chunks[0], flags=mixed_flags(np.random.default_rng(0), stream.samples))
    lone = replace(chunk, name="lone", flags=np.arange(len(chunk)) != 5)
    (forward,) = sl.average(replace(stream, chunks=[chunk, lone])).chunks
    (backward,) = sl.average(replace(stream, chunks=[replace(chunk, phase=-chunk.phase[:])])).chunks
    assert backward.signal[:240][-np.arange(240)] == pytest.approx(forward.signal[:240])


def test_odd_circles_map_like_the_average_of_odd_periods():
    stream = stored(sl.simulate(SURVEY | {"period_s": 120}))
    early, late = sl.average(select_split(stream, "odd")), select_split(stored(sl.average(stream), "c.h5"), "odd")
    assert late.samples == 90 * 240
    assert sl.make_map(late, SETTINGS).sky.values == pytest.approx(sl.make_map(early, SETTINGS).sky.values, abs=1e-3)


def test_a_circle_with_one_good_bin_solves_no_pixel():
    stream = sl.simulate(SURVEY | {"periods": 2})
    samples = np.arange(stream.samples)
    stream = stream.with_chunks(lambda chunk: replace(chunk, flags=(samples >= 14400) & (samples % 240 != 7)))
    assert sl.make_map(sl.average(stream), SETTINGS).sky.hits.sum() == 240


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("bad", [np.arange(900) % 2 == 0, np.arange(900) % 100 < 70])
def test_flagged_samples_get_the_bins_of_a_steady_spin(sense, bad):
    bins = sense * np.arange(900) % 90
    assert np.array_equal(bins_across_gaps(np.where(bad, 0, bins), bad, 90, 90), bins)


SHORT = SURVEY | {"periods": 24, "period_s": 600, "sample_rate_hz": 2, "spinner": {"step_arcmin": 900}}


@pytest.mark.parametrize(("bins", "flagged_of_120"), [(None, 60), (480, 0)])
def test_empty_bins_take_no_weight_from_the_others(bins, flagged_of_120):
    stream = sl.simulate(SHORT).with_chunks(lambda c: replace(c, flags=np.arange(len(c)) % 120 < flagged_of_120))
    settings = sl.MapSettings(nside=4, method="binned")
    full, circles = (sl.make_map(own, settings, threads=1).sky for own in (stream, sl.average(stream, bins=bins)))
    assert circles.covariance == pytest.approx(full.covariance)


def test_joined_circles_are_not_averaged_again():
    with pytest.raises(sl.Refusal, match="already averaged"):
        sl.average(sl.average(sl.simulate(SHORT), join=True))


def test_the_airmass_is_still_fitted_after_averaging():
    def tilted(chunk):
        elevation = 0.9 + 0.05 * np.sin(3 * chunk.phase[:] + chunk.period[:])
        return replace(chunk, elevation=elevation, signal=1000 / np.sin(elevation))

    result = sl.make_map(sl.average(sl.simulate(SHORT).with_chunks(tilted)), sl.MapSettings(nside=2), threads=1)
    assert result.amplitudes == {("D1", "airmass"): pytest.approx(1000, rel=1e-4)}


def test_a_beams_angle_does_not_pass_for_the_polariser_that_a_plate_has_averaged_away():
    detectors = [{"name": str(a), "pol_angle_deg": a, "beam_fwhm_arcmin": 600, "beam_axis_ratio": 2} for a in (0, 60)]
    sl.write_stream("tod.h5", sl.simulate(SHORT | {"hwp_hz": 0.137, "detectors": detectors}))
    call("average tod.h5 --stokes I --threads 1 --output circles.h5")
    with pytest.raises(sl.Refusal, match="separate Q and U"):
        sl.make_map(sl.read_stream("circles.h5"), sl.MapSettings(nside=2, stokes="IQU", method="binned"), threads=1)


@pytest.mark.parametrize("in_degrees", [False, True])
def test_a_phase_that_does_not_follow_the_spin_gets_a_warning(in_degrees, caplog):
    stream = sl.simulate(SURVEY | {"periods": 3, "sample_rate_hz": 4.01})
    stream = stream.with_chunks(lambda c: replace(c, psi=None, phase=c.phase[:] * (180 / np.pi if in_degrees else 1)))
    stored(sl.average(stream))
    assert caplog.text.count("smears the sky") == in_degrees
