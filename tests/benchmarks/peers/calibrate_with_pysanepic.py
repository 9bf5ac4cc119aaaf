"""Reads draws of one survey from the first file, and saves their gains in the second."""

import sys

import numpy as np
import pysanepic as ps

survey = dict(np.load(sys.argv[1]))
law = {key: float(survey[key]) for key in ("net", "knee_hz", "alpha", "f_min_hz")}
noise = ps.OneOverFNoise(net_ukrts=law["net"], fknee_hz=law["knee_hz"], alpha=-law["alpha"], fmin_hz=law["f_min_hz"])
polarised, gains = len(survey["psi"]) > 1, []
# One piece of noise, as skyloom has it. Its tolerance is on the squared norm.
settings = ps.GLSParameters(pol=polarised, tol=1e-12, chunk_s=float(len(survey["theta"])), fft_dtype=np.float64)
calibration = ps.CalibrationParameters(gain_period_s=float(survey["period_s"]), n_iter=4)
for draw in survey["draws"]:
    detectors = [
        ps.DetectorData(
            tod=1e-6 * signal,
            pointing=ps.Pointing(theta=survey["theta"], phi=survey["phi"], psi=psi, coordinates="E"),
            sampling_rate_hz=1.0,
            noise=noise,
            dipole=1e-6 * survey["dipole"],
        )
        for signal, psi in zip(draw, survey["psi"], strict=True)
    ]
    gains.append(
        ps.make_maps(detectors, int(survey["nside"]), "E", settings, nthreads=1, calibration=calibration).gains
    )
np.save(sys.argv[2], np.array(gains))
