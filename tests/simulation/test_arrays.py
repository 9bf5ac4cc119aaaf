"""The ground scan, focal planes and shared modes of the simulator."""

import numpy as np
import pytest
import skyloom as sl
from scipy.signal import csd

GROUND = {"scan": "ground", "sample_rate_hz": 20, "periods": 2, "period_s": 600, "chunk_periods": 1, "content": "noise"}


def test_ground_scan_holds_its_elevation_and_flags_its_turnarounds():
    sl.write_stream("tod.h5", sl.simulate(GROUND), threads=1)
    latitude, centres = np.radians(-23), []
    for chunk in sl.read_stream("tod.h5").chunks:
        (theta, phi, _), azimuth, bad = chunk.angles(0, 12000), chunk.azimuth[:], chunk.flags[:] != 0
        # Spherical trigonometry, from the azimuth and an elevation of 50 degrees.
        up, north = np.sin(np.radians(50)), np.cos(np.radians(50)) * np.cos(azimuth)
        assert np.allclose(np.cos(theta), np.sin(latitude) * up + np.cos(latitude) * north)
        hour = np.arctan2(-np.cos(np.radians(50)) * np.sin(azimuth), np.cos(latitude) * up - np.sin(latitude) * north)
        assert np.allclose(np.diff(np.unwrap(phi + hour)), 2 * np.pi / 86164.09 / 20)
        speed = np.abs(np.degrees(np.diff(azimuth))) * 20
        assert np.allclose(speed[~bad[1:] & ~bad[:-1]], 1.5)
        assert speed.max() < 1.5001
        assert bad.mean() == pytest.approx(2 / (2 + 20 / 1.5), abs=0.005)
        assert np.allclose(np.degrees([phi.mean(), np.pi / 2 - theta.mean()]), [30, -35], atol=1)
        centres.append(np.sin(azimuth).mean())
    assert centres[0] > 0 > centres[1]  # rising in the east, then setting
    with pytest.raises(sl.Refusal, match="never passes"):
        sl.simulate(GROUND | {"ground": {"elevations_deg": [85]}})


def test_a_few_lines_give_a_focal_plane_that_shares_the_stated_noise():
    pair = [{"name": "A", "net": 1, "knee_hz": 0}, {"name": "B", "net": 1, "knee_hz": 0, "pol_angle_deg": 90}]
    modes = [{"net": 10, "knee_hz": 1, "alpha": -2}]
    plane = {"detectors": pair, "focal_plane": {"horns": 100, "diameter_deg": 4}, "shared_modes": modes}
    stream = sl.simulate(GROUND | plane | {"ground": {"turnaround_s": 0}})
    assert len(stream.detectors) == 200
    first = [chunk for chunk in stream.chunks if chunk.name == "00000"]
    theta = np.degrees([chunk.angles(0, 1).theta[0] for chunk in first])
    assert 3.6 < np.ptp(theta) < 4
    assert np.array_equal(theta[::2], theta[1::2])
    frequency_hz, shared = csd(first[0].signal[:], first[77].signal[:], 20, nperseg=512)
    band = (frequency_hz > 0.3) & (frequency_hz < 4)
    assert np.mean(shared.real[band] / 2 * frequency_hz[band] ** 2) == pytest.approx(100, rel=0.07)
    assert np.var(first[0].signal[:] - first[77].signal[:]) == pytest.approx(2 * 20, rel=0.05)
