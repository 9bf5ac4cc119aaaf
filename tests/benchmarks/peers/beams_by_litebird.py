"""Four detectors' beams and samples from litebird_sim, without and with an ideal half-wave plate."""

import numpy as np
from litebird_sim.beam_convolution import BeamConvolutionParameters, add_convolved_sky_to_one_detector
from litebird_sim.beam_synthesis import gauss_beam_to_alm
from litebird_sim.maps_and_harmonics import SphericalHarmonics

given = np.load("in.npz")
lmax, where = int(given["lmax"]), given["where"]
turned_rad, major_rad = np.radians([[0, 90, 45, 135], [10, -50, 25, 80]])
plate_rad, sky = 0.41 * np.arange(len(where)) % (2 * np.pi), SphericalHarmonics(values=given["alm"], lmax=lmax)
options = BeamConvolutionParameters(lmax=lmax, mmax=8, single_precision=False, epsilon=1e-7)
beams = [gauss_beam_to_alm(lmax, 8, float(given["fwhm_rad"]), 1.3, angle, 0.0) for angle in major_rad]
signal = np.zeros((2, 4, len(where)))
for number, beam in enumerate(beams):
    angles = (where + np.array([0, 0, turned_rad[number]])) % (2 * np.pi)
    for row, (mueller, plate) in enumerate([(None, None), (np.diag([1.0, 1, -1, -1]), plate_rad)]):
        add_convolved_sky_to_one_detector(signal[row, number], sky, beam, angles, mueller, plate, options, 1)
blm = [beam.values for beam in beams]
np.savez("out.npz", signal=signal, blm=blm, turned_rad=turned_rad, major_rad=major_rad, plate_rad=plate_rad)
