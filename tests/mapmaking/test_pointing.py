"""Skies that vary within pixels."""

from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from hypothesis import given
from hypothesis import strategies as st
from patches import NSIDE, STEEP, WHITE, errors, mapped, observed, raster, source, waves
from skyloom.core.frames import Angles
from skyloom.core.parallel import Team
from skyloom.mapmaking.checkpoint import Checkpoint
from skyloom.mapmaking.solver import MapMaker
from skyloom.mapmaking.sources import masked_sources
from skyloom.maps.corners import POLE, corner_weights, corners_of
from skyloom.maps.pixels import nested_pixels, pixels_and_fractions
from support import command, fits_values, mixed_flags, record, red_noise, scan, stream_of


def corner_vectors(nside, pixels):
    """healpy's, in skyloom's order: south, east, west, north."""
    return hp.boundaries(nside, pixels, nest=True).reshape(-1, 3, 4)[:, :, [2, 3, 1, 0]]


@pytest.mark.parametrize("nside", [1, 2, 16])
def test_each_corner_is_the_west_corner_of_the_pixel_that_names_it(nside):
    pixels = np.arange(12 * nside**2)
    nodes, vectors = corners_of(nside, pixels), np.moveaxis(corner_vectors(nside, pixels), 1, 2)
    assert np.array_equal(nodes == POLE, np.abs(vectors[..., 2]) > 1 - 1e-12)
    assert vectors[nodes[nodes != POLE], 2] == pytest.approx(vectors[nodes != POLE], abs=1e-12)


@given(st.sampled_from([1, 8, 2048]), st.integers(0, 100))
def test_fractions_lead_to_the_sub_pixel_that_healpy_finds(nside, seed):
    rng = np.random.default_rng(seed)
    angles = Angles(np.arccos(rng.uniform(-1, 1, 300)), rng.uniform(-7, 7, 300))
    pixels, fractions = pixels_and_fractions(nside, angles)
    x, y, _ = hp.pix2xyf(64 * nside, hp.ang2pix(64 * nside, *angles[:2], nest=True), nest=True)
    assert np.array_equal(pixels, nested_pixels(nside, angles))
    assert np.array_equal(fractions >> 10, np.c_[x, y] % 64)
    assert corner_weights(fractions).sum(axis=1) == pytest.approx(1)


def test_a_scan_along_the_equator_has_healpys_pixels():
    angles = Angles(np.full(4000, np.pi / 2), np.arange(4000) * (2 * np.pi / 4000))
    assert np.array_equal(nested_pixels(8, angles), hp.ang2pix(8, *angles[:2], nest=True))


def smooth_field(theta, phi, psi):
    """I of a dipole, and the polarisation of a quadrupole that does not vanish at the poles."""
    sight = hp.ang2vec(theta, phi)
    south = np.c_[np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)]
    east = np.c_[-np.sin(phi), np.cos(phi), 0 * phi]
    along, across = (np.cos(a)[:, None] * south + np.sin(a)[:, None] * east for a in (psi, psi + np.pi / 2))
    return sight @ [1, 2, 3], along[:, 0] * along[:, 1] - across[:, 0] * across[:, 1]


@pytest.mark.parametrize("pole", [0, np.pi])
def test_interpolation_follows_a_smooth_sky_across_a_pole(pole):
    rng, nside = np.random.default_rng(0), 64
    theta, phi, psi = np.abs(pole - 0.2 * rng.random(4000) ** 2), rng.uniform(0, 7, 4000), rng.uniform(0, 7, 4000)
    stream = stream_of({"signal": 0 * psi, "theta": theta, "phi": phi, "psi": psi})
    maker = MapMaker.for_stream(stream, sl.MapSettings(nside=nside, stokes="IQU"), Team(), "bilinear")
    at, x = hp.vec2ang(corner_vectors(nside, maker.unknowns.pixels)[:, :, 2]), maker.unknowns.zeros()
    (i, q), (_, u) = (smooth_field(*at, np.full(len(at[0]), angle)) for angle in (0, np.pi / 4))
    (tile,) = maker.pointing.tiles
    for values, expected, bound in zip(
        ([i, 0 * i, 0 * i], [0 * i, q, u]), smooth_field(theta, phi, psi), (0.01, 0.03), strict=True
    ):
        maker.unknowns.maps(x)[:] = np.transpose(values)
        assert np.abs(maker.pointing.of(tile).samples(x)[tile.core] - expected).max() < bound


@given(st.integers(2, 3000), st.sampled_from([None, 64]), st.sampled_from(["I", "IQU"]), st.sampled_from([1, 4, 16]))
def test_bilinear_sigma_is_symmetric_and_blind_to_a_constant(count, length, stokes, nside):
    rng, (theta, phi, psi) = np.random.default_rng(count), scan(count, turn=31.1, sweep=211.0)
    chunk = {"signal": 0 * psi, "theta": theta, "phi": phi, "psi": psi, "flags": np.arange(count) % 17 == 5}
    settings = sl.MapSettings(nside=nside, stokes=stokes, filter_length=length)
    maker = MapMaker.for_stream(stream_of(chunk, chunk), settings, Team(), "bilinear", np.arange(3))
    a, b = rng.standard_normal((2, maker.unknowns.size))
    constant = np.ones(len(a))
    maker.unknowns.maps(constant)[:, 1:] = 0
    assert a @ maker.apply(b) == pytest.approx(b @ maker.apply(a), abs=1e-9)
    assert np.abs(maker.apply(constant)).max() < 1e-9


@pytest.mark.parametrize("wave_pixels", [40, 16, 9])
def test_steep_noise_leaves_a_wave_its_power(wave_pixels):
    stream, truth = observed(lambda x, y: 100 * np.sin(2 * np.pi * (0.8 * x + 0.6 * y) / wave_pixels), noise=0)
    result = mapped(stream)
    expected = truth[result.sky.pixels] - truth[result.sky.pixels].mean()
    assert result.details["pointing"] == result.sky.pointing == "bilinear"
    assert (result.sky.columns["values"][0] @ expected / (expected @ expected)) ** 2 == pytest.approx(1, abs=0.005)


def test_the_data_choose_and_the_guard_sees_a_wrong_choice(caplog):
    stream, truth = observed(waves())
    assert errors(mapped(stream), truth).std() < 8
    stepped = stream.with_chunks(lambda c: replace(c, signal=truth[hp.ang2pix(NSIDE, c.theta, c.phi)]))
    exact = mapped(stepped, tolerance=1e-10)
    assert np.abs(errors(exact, truth)).max() < 1e-5
    assert exact.details["pointing"] == mapped(observed()[0]).details["pointing"] == "nearest"
    assert "lost sky" not in caplog.text
    wrong = mapped(stream, pointing="nearest")
    assert errors(wrong, truth).std() > 20
    assert wrong.details["sky_kept"] < 0.9
    assert "lost sky" in caplog.text


def test_the_guard_sees_a_detector_that_is_blind_but_trusted(caplog):
    stream, _ = observed(waves(), law=WHITE)
    quiet = np.random.default_rng(1).normal(0, 5, len(stream.chunks[0]))
    blind = replace(stream.chunks[0], detector="blind", signal=quiet, noise=sl.NoiseModel(net=5))
    mapped(replace(stream, chunks=[*stream.chunks, blind]))
    assert "lost sky" in caplog.text


def test_sources_spread_no_stripes_whether_found_or_masked():
    stream, truth = observed(waves(), source(1e4), source(1e4, (-9, 8)), noise=0)
    assert errors(mapped(stream), truth).std() < 0.5
    striped = errors(mapped(stream, sources="none"), truth).std()
    keep, (x, y, theta, phi) = np.ones(12 * NSIDE**2), raster()[0]
    keep[hp.ang2pix(NSIDE, theta, phi)[source(1)(x, y) + source(1, (-9, 8))(x, y) > 1e-4]] = 0
    settings, mask = sl.MapSettings(nside=NSIDE, sources="none"), sl.SkyMap.from_array(keep, frame="ecliptic")
    assert errors(sl.make_map(stream, settings, source_mask=mask), truth).std() < min(0.5, striped / 2)


@pytest.mark.parametrize(("peak", "rounds"), [(1e3, 1), (1e3, 6), (1e7, 0), (1e7, 1), (1e7, 6)])
def test_a_source_under_white_noise_keeps_its_peak(peak, rounds):
    stream, truth = observed(source(peak), law=WHITE, known=False)
    estimate = sl.estimate_noise(stream, sl.MapSettings(nside=NSIDE), iterations=rounds, threads=1)
    values = mapped(estimate.apply(stream)).sky.columns["values"][0]
    assert values.max() - np.median(values) == pytest.approx(np.nanmax(truth), rel=0.02)


def test_estimated_noise_maps_a_smooth_sky_nearly_as_well_as_the_true_model():
    skies = waves(), source(1e4)
    true, estimated = (errors(mapped(s), t).std() for s, t in (observed(*skies, known=k) for k in (True, False)))
    assert estimated < 1.15 * true


def test_under_white_noise_bilinear_gives_the_binned_map():
    stream, _ = observed(waves(), law=WHITE, noise=0)
    stream = replace(stream, chunks=stream.chunks[:1])
    binned = mapped(stream, method="binned").sky
    assert errors(mapped(stream, pointing="bilinear"), binned.values[0]).std() < 0.02


def busy_stream():
    """Polarised, flagged, with a source and a template; and the binned map of its sky."""
    rng, skies, clean, spoilt = np.random.default_rng(0), (waves(), waves(1, 10), waves(2, 10)), [], []
    for number, (x, y, theta, phi) in enumerate(raster()):
        psi, drift, (i, q, u) = 0.7 * np.arange(len(x)), np.cumsum(rng.normal(size=len(x))), (f(x, y) for f in skies)
        fields = {"theta": theta, "phi": phi, "psi": psi, "flags": mixed_flags(rng, len(x), 0.01), "sample_rate_hz": 1}
        fields |= {"detector": f"d{number}", "noise": sl.NoiseModel(**STEEP), "templates": {"drift": drift}}
        sky = i + source(1e4)(x, y) + q * np.cos(2 * psi) + u * np.sin(2 * psi)
        clean.append(fields | {"signal": sky})
        spoilt.append(fields | {"signal": sky + 3 * drift + 0.02 * red_noise(rng, len(x), 1, **STEEP)})
    return stream_of(*spoilt), mapped(stream_of(*clean), method="binned", stokes="IQU").sky


def test_polarisation_flags_and_a_template_on_any_number_of_ranks():
    stream, binned = busy_stream()
    sl.write_stream("tod.h5", stream)
    line = f"map tod.h5 --nside {NSIDE} --stokes IQU --template drift --tolerance 1e-9 --filter-length 4096 --partial"
    for ranks in (1, 3):
        command(f"{line} --output {ranks}.fits", ranks=ranks)
    one, three = sl.read_map("1.fits"), sl.read_map("3.fits")
    assert one.pointing == record("3.fits")["pointing"] == "bilinear"
    assert record("1.fits")["source_pixels"] == record("3.fits")["source_pixels"] > 0
    assert [entry["amplitude"] for entry in record("3.fits")["templates"]] == pytest.approx([3, 3], rel=0.02)
    good = one.rcond > 0.1
    assert three.values[:, good] == pytest.approx(one.values[:, good], abs=1e-2)
    assert np.std((one.values - binned.values)[:, good], axis=1).max() < 1


def test_the_coarse_levels_save_iterations():
    stream, _ = observed(waves())
    plain, fast = (mapped(stream, pointing="bilinear", preconditioner=name) for name in ("diagonal", "two-level"))
    assert fast.iterations < plain.iterations / 2
    assert fast.sky.columns["values"] == pytest.approx(plain.sky.columns["values"], abs=0.05)


@pytest.mark.parametrize("solve", [1, 2, 3])
def test_an_interrupted_search_resumes_in_the_solve_that_it_had_reached(solve, monkeypatch):
    stream, _ = observed(waves(), source(1e4))
    settings, observe, begun = sl.MapSettings(nside=NSIDE, tolerance=1e-8), Checkpoint.observe, []

    def interrupting(checkpoint, state):
        if state.iterations == 5:
            observe(checkpoint, state)
            begun.append(checkpoint.step["form"])
            if len(begun) == solve:
                raise KeyboardInterrupt

    whole = sl.make_map(stream, settings)
    monkeypatch.setattr(Checkpoint, "observe", interrupting)
    with pytest.raises(KeyboardInterrupt):
        sl.make_map(stream, settings, checkpoint="state.h5", checkpoint_seconds=0)
    again = sl.make_map(stream, settings, checkpoint="state.h5", checkpoint_seconds=0)
    assert begun == ["nearest", "bilinear", "bilinear"]
    assert again.resumed_from_iteration == 5 * (solve == 3)
    assert again.sky.columns["values"] == pytest.approx(whole.sky.columns["values"], abs=1e-2)


def test_findings_travel_in_the_noise_file_to_the_map_and_its_splits():
    sl.write_stream("tod.h5", observed(waves(), source(1e4), known=False, period=np.arange(106**2) // 212)[0])
    command(f"noise tod.h5 --nside {NSIDE} --iterations 2 --output noise.h5")
    command(f"map tod.h5 --nside {NSIDE} --noise noise.h5 --split odd --output odd.fits")
    noise, odd = record("noise.h5"), record("odd.fits")
    assert (odd["pointing"], odd["source_pixels"]) == (noise["pointing"], noise["source_pixels"])
    assert (noise["pointing"], odd["bilinear_gain"], odd["warnings"]) == ("bilinear", None, [])
    assert np.ptp(fits_values("odd.fits")[sl.read_map("odd.fits").pixels]) > 5000
    assert not Path("odd.fits.checkpoint").exists()


def test_airmass_is_fitted_where_the_elevation_changes():
    elevation = 0.7 + 0.2 * np.sin(np.arange(106**2) / 37)
    stream, truth = observed(waves(), noise=0, elevation=elevation)
    stream = stream.with_chunks(lambda chunk: replace(chunk, signal=chunk.signal + 500 / np.sin(elevation)))
    result = mapped(stream)
    assert result.amplitudes == pytest.approx({("d0", "airmass"): 500, ("d1", "airmass"): 500}, abs=0.5)
    assert errors(result, truth).std() < 0.5
    assert not mapped(stream, airmass=False).amplitudes
    assert not mapped(observed(waves(), elevation=0 * elevation + 1)[0]).amplitudes


def short_scans():
    """Eighty drifting scans, in two passes over a nebula that fills much of the patch. Then its shape in pixels."""
    rng, along, chunks = np.random.default_rng(0), np.linspace(-7, 7, 300), []
    nebula, size = source(500, at=(0, 0), fwhm_pixels=4), hp.nside2resol(NSIDE)
    for number, across in enumerate(np.tile(np.linspace(-7, 7, 40), 2)):
        x, y = (along, across + 0 * along) if number < 40 else (across + 0 * along, along)
        signal = nebula(x, y) + rng.normal(0, 5, 300) + np.cumsum(rng.normal(0, 1, 300))
        chunks.append({"signal": signal, "theta": np.pi / 2 + size * y, "phi": 1 + size * x, "noise": None})
    exact = [own | {"signal": nebula((own["phi"] - 1) / size, (own["theta"] - np.pi / 2) / size)} for own in chunks]
    truth = sl.make_map(stream_of(*exact), sl.MapSettings(nside=NSIDE, method="binned"), threads=1).sky
    return stream_of(*chunks), truth.columns["values"][0] - truth.columns["values"].mean()


@pytest.mark.parametrize("iterations", [1, 6])
def test_a_nebula_in_short_scans_is_not_taken_for_noise(iterations, caplog):
    (stream, truth), settings = short_scans(), sl.MapSettings(nside=NSIDE)
    modelled = sl.estimate_noise(stream, settings, iterations=iterations, threads=1).apply(stream)
    found = sl.make_map(modelled, settings, threads=1).sky.columns["values"][0]
    assert found @ truth / (truth @ truth) == pytest.approx(1, abs=0.02)
    assert "lost sky" not in caplog.text


def test_the_guard_fires_even_if_the_map_holds_nothing_of_the_sky(caplog):
    stream, truth = short_scans()
    far_too_red = stream.with_chunks(lambda c: replace(c, noise=sl.NoiseModel(net=1.6, knee_hz=2, alpha=-4)))
    result = sl.make_map(far_too_red, sl.MapSettings(nside=NSIDE, pointing="nearest", sources="none"), threads=1)
    assert abs(result.sky.columns["values"][0] @ truth) < 0.05 * (truth @ truth)
    assert "lost sky" in caplog.text


def test_a_smooth_sky_is_noticed_with_few_polarisation_angles():
    scans = [observed(waves(), seed=k, psi=np.full(106**2, np.radians(22 * k))) for k in range(3)]
    stream = replace(
        scans[0][0], chunks=[replace(c, name=str(k)) for k, (one, _) in enumerate(scans) for c in one.chunks]
    )
    result = mapped(stream, stokes="IQU")
    assert result.sky.columns["rcond"].max() < 0.02
    assert (result.details["pointing"], result.details["sky_kept"]) == ("bilinear", 1)


def test_smooth_ground_pickup_needs_slopes_in_the_azimuth_bins():
    stream, truth = observed(waves(), law=STEEP | {"alpha": -1.0}, noise=0.1)
    across = raster()[0][0] / 16  # from -1 to 1 in each sweep, whichever way it runs on the sky
    stream = stream.with_chunks(
        lambda c: replace(c, signal=c.signal + 200 * across**2, azimuth=0.1 * across, detector="d", name=c.detector)
    )
    bins = {"azimuth_bins": 10, "azimuth_span": "scan", "pointing": "bilinear"}
    assert errors(mapped(stream, **bins), truth).std() > 30
    assert errors(mapped(stream, **bins, azimuth_slopes=True), truth).std() < 5


def test_a_small_hole_in_a_tapered_source_mask_cuts_its_pixel():
    distance_deg = np.degrees(hp.rotator.angdist(hp.pix2ang(64, np.arange(12 * 64**2)), hp.pix2ang(4, 77)))
    mask = sl.SkyMap.from_array(np.clip(distance_deg - 1, 0, 1), frame="ecliptic")
    assert masked_sources(mask, observed()[0], 4).tolist() == [hp.ring2nest(4, 77)]
