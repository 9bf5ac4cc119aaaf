"""VARIANT is FFT precision, coarse nside and the chunks' length in seconds, such as float32/0/3600."""

import numpy as np
import pysanepic as ps
from shared import NSIDE, STOKES, THREADS, TOLERANCE, VARIANT, read, write

data, law = read()
precision, coarse, chunk_s = VARIANT.split("/")
data["signal"] *= 1e-6
psi = data.get("psi", np.broadcast_to(0.0, data["signal"].shape))
detector = ps.DetectorData(
    tod=data["signal"],
    pointing=ps.Pointing(theta=data["theta"], phi=data["phi"], psi=psi, coordinates="E"),
    sampling_rate_hz=law["sample_rate_hz"],
    noise=ps.OneOverFNoise(net_ukrts=law["net"], fknee_hz=law["knee_hz"], alpha=-law["alpha"], fmin_hz=law["f_min_hz"]),
)
# Its tolerance is on the squared norm.
settings = ps.GLSParameters(
    pol=STOKES == "IQU",
    tol=TOLERANCE**2,
    fft_dtype=getattr(np, precision),
    coarse_nside=int(coarse),
    chunk_s=float(chunk_s),
    min_pol_rcond=1e-3,
)
result = ps.make_maps([detector], NSIDE, "E", settings, nthreads=THREADS)
assert result.converged
write(result.maps * 1e6, result.iterations)
