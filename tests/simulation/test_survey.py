import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from scipy.spatial.transform import Rotation
from skyloom.simulation.settings import Sky
from skyloom.simulation.sky import SkyModel
from skyloom.spectra.theory import theory_spectra
from support import WMAP, seen, without_mean


def angles(count, **settings):
    return sl.simulate(settings | {"content": "noise"}).chunks[0].angles(0, count, None, True)


@pytest.mark.parametrize(("period_s", "rate_hz"), [(100, 8), (1000, 40)], ids=["few turns", "turns that repeat"])
def test_spinner_equals_a_chain_of_rotations(period_s, rate_hz):
    detector = {"offset_deg": 4.0, "offset_direction_deg": 150.0, "pol_angle_deg": 20.0}
    spinner = {"spin_rpm": 2, "opening_angle_deg": 70, "step_arcmin": 600, "precession_deg": 0}
    survey = {"detectors": [detector], "spinner": spinner, "period_s": period_s, "sample_rate_hz": rate_hz}
    chunk = sl.simulate(survey | {"hwp_hz": 0.3, "content": "noise"}).chunks[0]
    start, stop = 77, 3 * period_s * rate_hz + 5
    (theta, phi, psi), time_s = chunk.angles(start, stop, None, True), np.arange(start, stop) / rate_hz
    assert np.array_equal(chunk.period[start:stop], time_s // period_s)
    assert np.exp(1j * chunk.phase[start:stop]) == pytest.approx(np.exp(2j * np.pi * time_s / 30))
    longitude = np.degrees(2.1e-4) + 10 * (time_s // period_s)
    steps = np.array([longitude, 90 + 0 * time_s, 180 + 12 * time_s]).T
    body = Rotation.from_euler("ZYZ", steps, degrees=True) * Rotation.from_euler("Y", 70, degrees=True)
    matrices = (body * Rotation.from_euler("ZYZ", [150, 4, 20 - 150], degrees=True)).as_matrix()
    assert hp.ang2vec(theta, phi) == pytest.approx(matrices[:, :, 2], abs=1e-9)
    south, east = (
        hp.ang2vec(theta + 1e-7, phi) - hp.ang2vec(theta, phi),
        np.array([-np.sin(phi), np.cos(phi), 0 * phi]).T,
    )
    chi = np.arctan2(np.sum(matrices[:, :, 0] * east, axis=1), np.sum(matrices[:, :, 0] * south, axis=1) / 1e-7)
    expected = chi + 2 * (2 * np.pi * 0.3 * time_s - np.radians(20))
    assert np.exp(2j * psi) == pytest.approx(np.exp(2j * expected), abs=1e-5)


def test_precession_wobble_and_drift_have_their_amplitudes():
    still = angles(480 * 60, spinner={"precession_deg": 0})
    assert np.array_equal(still.theta[:480], still.theta[-480:])
    wobbling = angles(480 * 60, spinner={"precession_deg": 0, "wobble_arcmin": 3})
    assert 60 * np.degrees(hp.rotator.angdist(still[:2], wobbling[:2]).max()) == pytest.approx(3, rel=0.02)
    assert np.degrees(angles(480, spinner={"precession_deg": 2}).theta.min()) == pytest.approx(3)
    phase = sl.simulate({"spinner": {"spin_drift": 0.01}, "content": "noise"}).chunks[0].phase[:100_000]
    assert np.diff(np.unwrap(phase)).max() * 480 / (2 * np.pi) == pytest.approx(1.01)


def test_balloon_sweeps_at_its_elevations_and_speed():
    stream = sl.simulate({"scan": "balloon", "content": "noise", "periods": 3, "period_s": 20_000, "sample_rate_hz": 1})
    theta, phi, _ = stream.chunks[0].angles(0, 60_000, None, False)
    time_s, latitude = np.arange(60_000), np.radians(-79)
    hour = 2 * np.pi * time_s / 86164.0905 - np.radians(34) * time_s / 86400 - phi
    elevation = np.arcsin(np.cos(theta) * np.sin(latitude) + np.sin(theta) * np.cos(latitude) * np.cos(hour))
    azimuth = np.arctan2(-np.sin(hour), np.cos(latitude) / np.tan(theta) - np.sin(latitude) * np.cos(hour))
    assert np.degrees(elevation) == pytest.approx(40 + 5 * (time_s // 20_000))
    assert np.exp(1j * azimuth) == pytest.approx(np.exp(1j * stream.chunks[0].azimuth[:]))
    assert np.degrees(np.abs(np.diff(np.unwrap(azimuth)))) == pytest.approx(1, abs=0.01)
    day = angles(100_000, scan="balloon", sample_rate_hz=1, balloon={"elevations_deg": [45], "sweep_deg": 0.1})
    assert np.degrees(hp.rotator.angdist(day[:2], np.radians([135, 85])).min()) < 0.1


def test_signal_is_the_sky_and_the_sum_is_signal_plus_noise():
    sky = np.random.default_rng(0).standard_normal((3, 768))
    settings = {"periods": 1, "hwp_hz": 0.1, "detectors": [{"pol_efficiency": 0.7}]}
    given = sl.SkyMap.from_array(sky, frame="ecliptic", unit="mK")
    signal, noise, total = (
        sl.simulate(settings | {"content": c}, sky=given).chunks[0] for c in ("signal", "noise", "sum")
    )
    assert signal.signal[:] == pytest.approx(1e3 * seen(sky, *signal.angles(0, len(signal), None, True), 0.7))
    assert total.signal[:] == pytest.approx(signal.signal[:] + noise.signal[:])


def test_camb_matches_the_planck_best_fit(outside_data):
    published = theory_spectra(str(next((outside_data / "spectra").glob("COM_*"))), 1500)
    computed = theory_spectra("planck2018", 1500)
    assert computed[0, 2:] == pytest.approx(published[0, 2:], rel=0.01)
    # Below this, EE depends on how CAMB's version samples reionisation.
    assert computed[1, 30:] == pytest.approx(published[1, 30:], rel=0.01)


def test_cmb_has_its_spectra_through_beam_and_pixels(outside_data):
    theory = np.outer([4, 1, 0.25, 1], np.arange(96) >= 2)
    model = SkyModel(Sky(nside=32, polarised=True, fwhm_arcmin=200), 1, "ecliptic", theory)
    measured = np.mean([hp.anafast(model.realise(k).values, lmax=64) for k in range(20)], axis=0)
    pixels = np.array(hp.read_cl(outside_data / "pixel-windows/pixel_window_n0032.fits"))[:, :65]
    t, p = hp.gauss_beam(np.radians(200 / 60), 64, pol=True).T[:2] * pixels
    ratios = measured[:4, 20:] / (theory[:, 20:65] * np.array([t * t, p * p, p * p, t * p])[:, 20:])
    assert ratios.mean(axis=1) == pytest.approx(1, abs=0.03)


def test_dipole_and_foregrounds_lie_where_they_should():
    def sky(frame="galactic", **parts):
        return SkyModel(Sky(nside=32, cmb="none", fwhm_arcmin=300, **parts), 1, frame).realise(0).values

    dipole = hp.fit_dipole(sky("equatorial", dipole=True)[0])[1]
    assert np.linalg.norm(dipole) == pytest.approx(3362, rel=3e-3)
    assert np.ravel(hp.vec2ang(dipole, lonlat=True)) == pytest.approx([167.94, -6.94], abs=0.05)
    for part in ("synchrotron_uk", "free_free_uk"):
        longitude, latitude = hp.pix2ang(32, sky(**{part: 100})[0].argmax(), lonlat=True)
        assert min(longitude, 360 - longitude) < 15
        assert abs(latitude) < 2
    assert sky(sources=1, source_uk=100).max() > 80
    assert sky(clusters=5).min() < -100 * sky(clusters=5).max()
    here, there = (
        hp.anafast(sky(frame, synchrotron_uk=100, polarised=True), lmax=8) for frame in ("galactic", "ecliptic")
    )
    assert there[:2, 2] == pytest.approx(here[:2, 2], rel=0.01)


def test_a_users_map_needs_its_frame_and_unit_and_then_comes_back(outside_data):
    entry = {"path": str(outside_data / WMAP.format("W"))}
    settings = {"content": "signal", "period_s": 60, "sky": {"nside": 32, "cmb": "none", "maps": [entry]}}
    with pytest.raises(sl.Refusal, match="COORDSYS"):
        sl.simulate(settings)
    entry |= {"frame": "galactic", "unit": "mK"}
    sky = sl.make_map(sl.simulate(settings).in_frame("galactic"), sl.MapSettings(nside=32, tolerance=1e-9)).sky
    truth = 1e3 * hp.read_map(entry["path"], dtype=float)[sky.hits > 0]
    assert np.abs(sky.values[:, sky.hits > 0] - without_mean(truth)).max() < 1e-6 * truth.max()
