"""The values that Python users have at hand."""

import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from astropy import units as u
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked
from support import scan

THETA, PHI, PSI = scan(500)
SIGNAL, BAD = np.sin(np.arange(500.0)), np.arange(500) % 50 == 7


def chunk_of(**changes):
    fields = {"signal": SIGNAL, "theta": THETA, "phi": PHI, "psi": PSI, "sample_rate_hz": 10}
    return sl.Stream(chunks=[sl.Chunk(**fields | changes)], frame="G", unit=u.uK).chunks[0]


@pytest.mark.parametrize("masked", [np.ma.array, MaskedColumn, Masked])
@pytest.mark.parametrize("name", ["signal", "theta", "flags"])
def test_masks_become_flags(masked, name):
    flags = np.arange(500) == 0
    values = {"signal": SIGNAL, "theta": THETA, "flags": flags}[name]
    chunk = chunk_of(**{"flags": flags} | {name: masked(values, mask=BAD)})
    assert np.array_equal(chunk.bad(0, 500), BAD | flags)


def test_quantities_are_converted():
    noise = sl.NoiseModel(net=2 * u.mK / u.Hz**0.5, knee_hz=50 * u.mHz, alpha=np.int64(-1))
    chunk = chunk_of(
        signal=Masked(SIGNAL * u.mK, BAD),
        psi=np.degrees(PSI) * u.deg,
        phi=list(PHI),
        sample_rate_hz=0.01 * u.kHz,
        noise=noise,
    )
    assert chunk.signal[:][~BAD] == pytest.approx(1000 * SIGNAL[~BAD])
    assert np.array(chunk.angles(0, 500, polarised=True)) == pytest.approx(np.array([THETA, PHI, PSI]))
    assert (chunk.sample_rate_hz, chunk.noise.net, chunk.noise.knee_hz) == pytest.approx((10, 2000, 0.05))


@pytest.mark.parametrize(
    "changes",
    [
        {"signal": SIGNAL * u.V},
        {"signal": SIGNAL + 1j},
        {"signal": None},
        {"signal": ["a"] * 500},
        {"psi": 0.0},
        {"theta": THETA * u.m},
        {"sample_rate_hz": "ten"},
        {"sample_rate_hz": 1e300},
        {"templates": [SIGNAL]},
        {"noise": 5.0},
    ],
)
def test_what_cannot_be_used_is_refused(changes):
    with pytest.raises(sl.Refusal, match="|".join([*changes, "unit"])):
        chunk_of(**changes)


@pytest.mark.parametrize("start", [0.0, 5000.0])
def test_an_unwrapped_longitude(start):
    phi = start + 0.3 * np.arange(500)
    theta, read, _ = chunk_of(phi=phi).angles(0, 500)
    assert np.abs(read).max() <= 2 * np.pi
    assert hp.ang2vec(theta, read) == pytest.approx(hp.ang2vec(THETA, phi), abs=1e-9)
    with pytest.raises(sl.Refusal, match="degrees"):
        chunk_of(phi=94 + np.sin(phi)).angles(0, 500)


def test_maps_from_masked_arrays_and_quantities():
    values, hidden = np.arange(768.0), np.arange(768) < 100
    sky = sl.SkyMap.from_array([np.ma.array(values, mask=hidden), values * u.mK, values], frame="G", unit=u.uK)
    assert (sky.frame, sky.unit) == ("galactic", "uK")
    assert sky.values == pytest.approx(np.where(hidden, hp.UNSEEN, np.outer([1, 1000, 1], values)))
    plain = sl.power_spectrum(sky, mask=sl.SkyMap.from_array(values < 700, frame="G"), lmax=8, beam_fwhm_arcmin=120)
    given = sl.power_spectrum(sky, mask=values < 700, lmax=np.float64(8), beam_fwhm_arcmin=2 * u.deg)
    assert given.power["EE"] == pytest.approx(plain.power["EE"])
    for beam in (np.nan, -5):
        with pytest.raises(sl.Refusal, match="beam"):
            sl.power_spectrum(sky, beam_fwhm_arcmin=beam)
