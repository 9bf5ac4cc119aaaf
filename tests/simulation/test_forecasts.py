import json
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from scipy.spatial.transform import Rotation
from skyloom.config.loading import load_config
from skyloom.simulation.settings import Sky
from skyloom.simulation.sky import SkyModel, sky_theory


def test_precessing_scan_equals_a_chain_of_rotations_after_it_is_stored():
    detector = {"offset_deg": 4.0, "offset_direction_deg": 150.0, "pol_angle_deg": 20.0}
    settings = {"scan": "precessing", "precessing": {"orbit_days": 2}, "detectors": [detector], "content": "noise"}
    sl.write_stream("tod.h5", sl.simulate(settings | {"sample_rate_hz": 0.1, "periods": 8, "chunk_periods": 4}))
    stream = sl.read_stream("tod.h5")
    theta, phi, psi = stream.chunks[1].angles(0, 1440, None, True)
    minutes = (1440 + np.arange(1440)) / 6
    orbit = np.array([np.degrees(2.1e-4) + 360 * minutes / 2880, 360 * minutes / 192.348, 45 + 0 * minutes]).T
    spin = np.array([360 * minutes / 20, 50 + 0 * minutes]).T
    body = Rotation.from_euler("ZXY", orbit, degrees=True) * Rotation.from_euler("ZY", spin, degrees=True)
    matrices = (body * Rotation.from_euler("ZYZ", [150, 4, 20 - 150], degrees=True)).as_matrix()
    assert stream.frame == "ecliptic"
    assert hp.ang2vec(theta, phi) == pytest.approx(matrices[:, :, 2], abs=1e-9)
    south, east = hp.ang2vec(theta + 1e-7, phi) - hp.ang2vec(theta, phi), np.c_[-np.sin(phi), np.cos(phi), 0 * phi]
    polariser = np.cos(psi)[:, None] * south / 1e-7 + np.sin(psi)[:, None] * east
    assert polariser == pytest.approx(matrices[:, :, 0], abs=1e-5)


def test_the_first_releases_scans_are_stored_with_its_keys():
    sl.write_stream("tod.h5", sl.simulate({"periods": 1, "period_s": 10, "content": "noise"}))
    with h5py.File("tod.h5") as now, h5py.File(Path(__file__).parents[1] / "release/format1/tod.h5") as then:
        assert json.loads(now["D1/00000"].attrs["scan"]).keys() == json.loads(then["D1/00000"].attrs["scan"]).keys()


def test_the_litebird_preset_has_the_published_depth():
    survey = load_config(None, "litebird", []).simulation
    seconds_per_arcmin2 = survey.periods * survey.period_s / (4 * np.pi * np.degrees(60) ** 2)
    assert survey.detectors[0].net * np.sqrt(2 / seconds_per_arcmin2) == pytest.approx(6.384, abs=0.002)


def test_r_adds_tensors_and_the_other_parameters_count():
    import camb

    changed = sky_theory(Sky(nside=256, cosmology={"r": 0.1, "Alens": 0, "tau": 0.08}))
    model = camb.CAMBparams(WantScalars=False, WantTensors=True, max_l_tensor=1000, max_eta_k_tensor=6000)
    model.set_cosmology(H0=67.32, ombh2=0.02238, omch2=0.1201, tau=0.08)
    model.InitPower.set_params(As=2.1e-9, ns=0.966, r=0.1)
    tensors = camb.get_results(model).get_tensor_cls(767, CMB_unit="muK", raw_cl=True).T
    assert changed[2, 2:] == pytest.approx(tensors[2, 2:], rel=0.03, abs=0)


@pytest.mark.parametrize(
    ("sky", "word"),
    [
        ({"cmb": "none", "cosmology": {"r": 0.1}}, "cosmology.r"),
        ({"cosmology": {"H0": 0.67}}, "cosmology.H0"),
        ({"cosmology": {"As": 3.04}}, "cosmology.As"),
    ],
)
def test_a_cosmology_that_would_be_ignored_or_misread_is_refused(sky, word):
    with pytest.raises(sl.Refusal, match=word):
        sl.simulate({"sky": sky})


def test_a_column_of_a_users_map_can_be_chosen():
    maps = np.random.default_rng(0).standard_normal((2, 48))
    hp.write_map("two.fits", maps, column_names=["DUST", "CO"], column_units="uK", coord="G", dtype=float)
    sky = Sky(nside=2, cmb="none", maps=[{"path": "two.fits", "column": "CO"}])
    assert SkyModel(sky, 1, "galactic").realise(0).values[0] == pytest.approx(maps[1])
