"""The sky at each sample's true direction."""

import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from ducc0.sht import synthesis_general
from skyloom.core.frames import Angles
from skyloom.simulation.smooth import SmoothSky


def test_it_is_the_sum_of_its_harmonics():
    rng, lmax = np.random.default_rng(0), 23
    np.random.seed(0)  # noqa: NPY002
    alm = np.array(hp.synalm(np.ones((4, lmax + 1)) * [[1], [1], [1], [0]] * (np.arange(lmax + 1) > 1), new=True))
    theta, phi, psi = np.append([0, np.pi], np.arccos(rng.uniform(-1, 1, 98))), *rng.uniform(-9, 9, (2, 100))
    where = {"loc": np.c_[theta, phi % (2 * np.pi)], "lmax": lmax, "epsilon": 1e-10}
    (i,), (q, u) = synthesis_general(alm=alm[:1], spin=0, **where), synthesis_general(alm=alm[1:], spin=2, **where)
    intensity, polarisation = SmoothSky(alm, lmax, "ecliptic").at(Angles(theta, phi, psi))
    assert intensity == pytest.approx(i, abs=1e-5)
    assert polarisation == pytest.approx(q * np.cos(2 * psi) + u * np.sin(2 * psi), abs=1e-5)


def test_either_sampling_gives_one_spectrum_once_the_pixel_window_is_removed():
    """Up to 1.5 nside. Beyond, this coarse scan's uneven cover of each pixel adds some per cent, binned or not."""
    ell = np.arange(2, 60)
    np.savetxt("cl.txt", np.c_[ell, 1000 + 0 * ell], header="L TT")
    sky = {"nside": 16, "fwhm_arcmin": 500, "cmb": "cl.txt", "table_kind": "dl", "table_unit": "uK"}
    survey = {"periods": 360, "period_s": 120, "content": "signal", "spinner": {"step_arcmin": 60, "spin_rpm": 1.013}}
    survey["spinner"] |= {"precession_periods": 45, "precession_deg": 20}
    bands = {}
    for sampling, pointing in (("pixel", "nearest"), ("exact", "bilinear")):
        result = sl.make_map(sl.simulate(survey | {"sky": sky | {"sampling": sampling}}), sl.MapSettings(nside=16))
        assert result.sky.pointing == pointing
        spectrum = sl.power_spectrum(result.sky, lmax=25, bin_width=8, beam_fwhm_arcmin=500, remove_pixel_window=True)
        bands[sampling] = spectrum.power["TT"]
    assert bands["exact"] == pytest.approx(bands["pixel"], rel=0.01)
