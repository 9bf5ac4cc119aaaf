"""Maps with each detector's beam in P."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from beamed import errors, interior, round_window, survey
from skyloom.core.parallel import Team
from skyloom.instrument.noise import Mode, Share
from skyloom.mapmaking.deconvolution import BeamMapMaker
from skyloom.mapmaking.setup import Layout
from skyloom.maps.skymap import half_difference
from support import call, command, fits_values, mixed_flags, record, red_noise, stream_of, write_by_hand

SETTINGS = sl.MapSettings(nside=8, stokes="IQU", deconvolve_beams=True)
usual = cache(survey)


def mapped(chunks, **changes):
    return sl.make_map(stream_of(*chunks), replace(SETTINGS, **changes), threads=1)


def with_noise(chunks, sky=1, net=10):
    rng, law = np.random.default_rng(3), {"knee_hz": 0.15 / 8, "alpha": -1.5, "f_min_hz": 1e-5}
    return [c | {"signal": sky * c["signal"] + red_noise(rng, len(c["psi"]), 1, net=net, **law)} for c in chunks]


def in_cap(chunks):
    return [c | {"flags": np.sin(c["theta"]) * np.cos(c["phi"]) < 0.12} for c in chunks]


def test_the_sky_under_the_mean_beam_comes_back():
    chunks, truth, blms = usual()
    result = mapped(chunks)
    assert np.less(errors(result.sky.values, truth), (0.05, 0.03)).all()
    assert result.iterations <= 60 and result.details["stopped_by"] == "tolerance"
    assert result.details["sky_kept"] == 1
    window = np.mean([round_window(blm, 32) for blm in blms], axis=0)[:2, 2 : result.details["lmax"] + 1]
    assert result.sky.beam_window[:, 2:] == pytest.approx(window, abs=1e-7)
    assert errors(mapped(chunks, deconvolve_beams=False, pointing="bilinear").sky.values, truth)[1] > 1


def test_intensity_does_not_leak():
    chunks, truth, _ = usual(polarised=False)
    assert errors(mapped(chunks).sky.values, truth)[1] < 0.01
    assert errors(mapped(chunks, stokes="I").sky.values, truth)[0] < 0.05


def test_noise_is_that_of_the_ordinary_map():
    noise = with_noise(usual()[0], sky=0)
    ours, plain = (hp.anafast(mapped(noise, deconvolve_beams=on).sky.values, lmax=15)[:3, 2:] for on in (True, False))
    modes = 2 * np.arange(2, 16) + 1
    assert np.sqrt((ours @ modes) / (plain @ modes)) == pytest.approx(1, abs=0.15)


def test_sigma_is_symmetric_and_blind_to_a_constant():
    chunks, rng = usual(plate=True)[0][:2], np.random.default_rng(0)
    stream = stream_of(*(c | {"flags": mixed_flags(rng, 6400), "templates": {"t": rng.random(6400)}} for c in chunks))
    settings = replace(SETTINGS, templates=["t"])
    maker = BeamMapMaker(stream, settings, Layout(stream, settings, Team(threads=2)))
    x, y = rng.standard_normal((2, maker.unknowns.size))
    x[maker.unknowns.sky] = y[maker.unknowns.sky] = 0
    assert x @ maker.equations.apply(y) == pytest.approx(y @ maker.equations.apply(x), rel=1e-9)
    assert maker.equations.apply(x, np.float32) == pytest.approx(maker.equations.apply(x), rel=1e-4, abs=1e-3)
    raised = [replace(chunk, signal=chunk.signal + 1e4) for chunk in stream.chunks]
    assert maker.right_hand_side(raised) == pytest.approx(maker.right_hand_side(stream.chunks), abs=1e-8)


def test_flags_and_templates():
    chunks, truth, _ = usual()
    rng, changed = np.random.default_rng(1), []
    for amplitude, chunk in enumerate(chunks, 1):
        flags, template = mixed_flags(rng, 6400, 0.01), 50 * np.sin(0.31 * np.arange(6400))
        signal = np.where(flags, np.nan, chunk["signal"] + amplitude * template)
        changed.append(chunk | {"signal": signal, "flags": flags, "templates": {"hum": template}})
    result = mapped(changed, templates=["hum"])
    assert np.less(errors(result.sky.values, truth), (0.05, 0.03)).all()
    assert list(result.amplitudes.values()) == pytest.approx([1, 2, 3, 4], abs=1e-3)


def test_a_plate_turns_the_polariser_and_not_the_beam():
    chunks, truth, _ = usual(plate=True)
    assert np.less(errors(mapped(chunks).sky.values, truth), (0.05, 0.03)).all()
    with pytest.raises(sl.Refusal, match=r"keeps turning.*'plate_psi'"):
        mapped([chunk | {"plate_psi": None} for chunk in chunks])


@pytest.mark.parametrize("components", [1, 3])
def test_lopsided_beams_from_files_in_another_frame(components):
    chunks, truth, blms = usual(shift_deg=2.0)
    Path("beams").mkdir()
    for number, blm in enumerate(blms):
        hp.write_alm(f"beams/{number}.fits", 7 * blm[:components].squeeze(), lmax=32, mmax=10, mmax_in=10)
    stream = stream_of(*(chunk | {"beam": sl.Beam(file=f"beams/{n}.fits")} for n, chunk in enumerate(chunks)))
    sl.write_stream("elsewhere/tod.h5", stream.in_frame("galactic"))
    call("map elsewhere/tod.h5 --nside 8 --stokes IQU --deconvolve-beams --frame ecliptic --threads 1 --output m.fits")
    assert np.less(errors(fits_values("m.fits", (0, 1, 2)), truth), (0.05, 0.03)).all()


def test_a_solve_on_part_of_the_sky_ends_when_chi_square_settles():
    chunks, truth, _ = usual()
    exact, noisy = mapped(in_cap(chunks)), mapped(in_cap(with_noise(chunks[:1])), stokes="I")
    inside = interior(exact.sky.hits > 0)
    assert np.less(errors(exact.sky.values, truth, inside), 0.07).all()
    assert all(result.converged and result.details["stopped_by"] == "chi-square" for result in (exact, noisy))
    longer = mapped(
        in_cap(with_noise(chunks[:1])), stokes="I", tolerance=1e-9, max_iterations=300, allow_unconverged=True
    )
    assert longer.details["stopped_by"] == "max_iterations" and noisy.iterations < 150
    noise = np.mean(noisy.sky.covariance[0, inside]) ** 0.5
    assert errors(noisy.sky.values, longer.sky.values, inside)[0] < 0.3 * noise


def test_a_stopped_solve_resumes_to_the_same_end():
    stream, settings = stream_of(*in_cap(with_noise(usual()[0][:1]))), replace(SETTINGS, stokes="I")
    with pytest.raises(sl.Refusal, match="did not converge"):
        sl.make_map(stream, replace(settings, max_iterations=9), checkpoint="saved.h5", checkpoint_seconds=0, threads=1)
    resumed, straight = (sl.make_map(stream, settings, checkpoint=path, threads=1) for path in ("saved.h5", None))
    assert (resumed.resumed_from_iteration, resumed.iterations) == (9, straight.iterations)
    noise = straight.sky.columns["covariance"][0] ** 0.5
    assert np.std((resumed.sky.columns["values"] - straight.sky.columns["values"]) / noise) < 0.05


def test_attributes_by_hand_on_any_number_of_ranks():
    groups, rng = {}, np.random.default_rng(2)
    for chunk in with_noise(usual()[0]):
        fields = {key: chunk[key] for key in ("signal", "theta", "phi", "psi", "sample_rate_hz")}
        fields |= {f"beam_{key}": getattr(chunk["beam"], key) for key in ("fwhm_arcmin", "axis_ratio", "angle_deg")}
        fields |= {"net": 10, "knee_hz": 0.02, "alpha": -1.5, "flags": mixed_flags(rng, 6400, 0.01)}
        groups[f"{chunk['detector']}/0"] = fields | {"phase": 0.7 * np.arange(6400)}
    write_by_hand("tod.h5", groups)
    line = "map tod.h5 --nside 8 --stokes IQU --deconvolve-beams --spin-harmonics 1 --threads 1"
    call(f"{line} --output 1.fits")
    command(f"{line} --output 3.fits", ranks=3)
    assert fits_values("3.fits", None) == pytest.approx(fits_values("1.fits", None), abs=1e-3)
    assert (record("3.fits")["pointing"], record("3.fits")["warnings"]) == ("beams", [])
    assert np.array_equal(sl.read_map("3.fits").beam_window, sl.read_map("1.fits").beam_window)


def test_splits_of_detectors_cancel_only_under_a_common_beam():
    sl.write_stream("tod.h5", stream_of(*usual(polarised=False)[0]))
    for name, options in {"a": "d0 --common-beam", "b": "d1 --common-beam", "own": "d1"}.items():
        call(f"map tod.h5 --nside 8 --deconvolve-beams --threads 1 --output {name}.fits --detector {options}")
    call("difference a.fits b.fits --output null.fits")
    assert fits_values("null.fits").std() < 0.05 < np.std(fits_values("a.fits") - fits_values("own.fits")) / 10
    with pytest.raises(sl.Refusal, match="--common-beam"):
        half_difference(sl.read_map("a.fits"), sl.read_map("own.fits"))


def test_the_noise_estimate_does_not_take_the_beams_for_noise():
    gap = np.abs(np.arange(6400) - 3000) < 1050  # gives each beam two tiles, for two threads
    stream = stream_of(*(chunk | {"flags": gap} for chunk in with_noise(usual(polarised=False)[0][:2], net=2)))
    found = {
        on: sl.estimate_noise(stream, replace(SETTINGS, stokes="I", deconvolve_beams=on), iterations=2, threads=2)
        for on in (True, False)
    }
    hz = np.array([0.02, 0.05, 0.1])
    truth = 4 * (1 + (hz / (0.15 / 8)) ** -1.5)
    ours, plain = (np.mean([found[on].spectra[f"d{n}"].model.power(hz) / truth for n in range(2)]) for on in found)
    assert ours == pytest.approx(1, abs=0.15) and plain > 2


def test_modes_are_estimated_under_beams(caplog):
    """The beams leave hundreds of times the detectors' own noise in an ordinary map."""
    shapes = [{"beam_axis_ratio": 1.3, "beam_angle_deg": 45 * n, "offset_deg": 8 * n} for n in range(4)]
    survey = {"sample_rate_hz": 2, "periods": 48, "period_s": 120, "spinner": {"step_arcmin": 450}}
    survey |= {"sky": {"nside": 8, "fwhm_arcmin": 1320, "cmb": "none", "sources": 20}}
    survey |= {"detectors": [{"name": f"d{n}", "net": 1} | shape for n, shape in enumerate(shapes)]}
    stream = sl.simulate(survey | {"shared_modes": [{"net": 30, "knee_hz": 0.1, "pattern": "random"}]})
    estimate = sl.estimate_noise(stream, replace(SETTINGS, stokes="I"), threads=1)
    hz = np.array([0.02, 0.05, 0.085, 0.13])
    for found, true in zip(estimate.apply(stream).chunks, stream.chunks, strict=True):
        assert found.noise.power(hz) == pytest.approx(true.noise.power(hz), rel=0.15)
    assert estimate.shared_modes == 1 and not caplog.text


def test_doubts_are_voiced(caplog):
    chunks, short = usual()[0], {"max_iterations": 1, "allow_unconverged": True}
    mapped(chunks, **short)
    assert not caplog.text
    mapped(
        [
            c | {"psi": 0.02 * c["psi"] % 0.05 + n * np.pi / 2, "plate_psi": np.zeros(6400)}
            for n, c in enumerate(chunks[:2])
        ],
        min_rcond=1e-9,
        **short,
    )
    assert "too few angles to tell the beams apart" in caplog.text
    mapped([chunk | {"noise": sl.NoiseModel(net=0.1)} for chunk in chunks], **short)
    assert "check the beams" in caplog.text
    mapped(chunks, nside=2, **short)
    assert "still passes" in caplog.text
    mapped([c | {"flags": np.arange(6400) % 1600 > 100} for c in chunks], **short)
    assert "too sparse" in caplog.text
    hp.write_alm("short.fits", usual()[2][0][0], lmax=14, mmax=10, mmax_in=10)
    mapped([chunks[0] | {"beam": sl.Beam(file="short.fits")}, *chunks[1:]], **short)
    assert "short.fits ends at l = 14" in caplog.text


def test_lost_sky_is_noticed(caplog):
    """Gains that differ as the couplings to a loud mode do make the sky look like that mode."""
    (chunks, truth, _), mode = usual(polarised=False), Mode(0, ((1e-4, 1e7), (0.5, 1e3)))
    unlike = [
        chunk
        | {"name": "0", "signal": gain * chunk["signal"], "noise": sl.NoiseModel(net=1, shared=(Share(mode, gain),))}
        for chunk, gain in zip(chunks, (1.1, 1, 0.9), strict=False)
    ]
    result = mapped(unlike, stokes="I", tolerance=1e-4)
    assert result.sky.values[0] @ truth[0] / (truth[0] @ truth[0]) < 0.7
    assert result.details["sky_kept"] < 0.8 and "has lost sky" in caplog.text


@pytest.mark.parametrize(
    ("fields", "changes", "words"),
    [
        ({"beam": None}, {}, "'beam_fwhm_arcmin' is missing"),
        ({"psi": None}, {"stokes": "I"}, "'psi' is missing"),
        ({}, {"method": "binned"}, "not built for 'method'"),
        ({}, {"pointing": "bilinear"}, "not built for 'pointing'"),
        ({}, {"preconditioner": "folded"}, "not built for 'preconditioner'"),
        ({"beam": sl.Beam(fwhm_arcmin=20)}, {"nside": 512, "memory_gb": 1}, "GB of memory"),
    ],
)
def test_refusals(fields, changes, words):
    with pytest.raises(sl.Refusal, match=words):
        mapped([chunk | fields for chunk in usual()[0]], **changes)


def test_noise_that_detectors_share():
    sky = {"nside": 8, "fwhm_arcmin": 1320, "cmb": "none", "sources": 20}
    detectors = [{"name": f"d{n}", "net": 1, "beam_axis_ratio": 1.3, "beam_angle_deg": 60 * n} for n in range(3)]
    scan = {"sample_rate_hz": 2, "periods": 48, "period_s": 60, "spinner": {"step_arcmin": 450}}
    settings = scan | {
        "sky": sky,
        "detectors": detectors,
        "shared_modes": [{"net": 30, "knee_hz": 0.1, "pattern": "random"}],
    }
    both, signal = (sl.simulate(settings | {"content": content}) for content in ("sum", "signal"))
    alone = both.with_chunks(lambda chunk: replace(chunk, noise=chunk.noise.as_independent(2)))
    truth, shared, independent = (
        sl.make_map(s, replace(SETTINGS, stokes="I"), threads=1).sky for s in (signal, both, alone)
    )
    excess = [errors(sky.values, truth.values, truth.hits > 0)[0] for sky in (shared, independent)]
    assert excess[0] < 1 < excess[1] / 5
