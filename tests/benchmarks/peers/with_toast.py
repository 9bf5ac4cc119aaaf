"""TOAST's destriper with a noise prior, on one-hour observations. VARIANT is the offsets' length in seconds.

With --estimate, the noise of each observation is first measured and fitted.
"""

import astropy.units as u
import healpy as hp
import numpy as np
import toast
from astropy.table import QTable
from shared import ESTIMATES_NOISE, HOUR, NSIDE, OUTPUT, STOKES, TOLERANCE, VARIANT, read, write
from toast import ops

stream, law = read()
rate = law["sample_rate_hz"] * u.Hz
plane = QTable({"name": ["D1"], "quat": [[0.0, 0, 0, 1]], "pol_leakage": [0.0], "gamma": [0.0] * u.rad})
plane["psd_fmin"], plane["psd_fknee"] = [law["f_min_hz"]] * u.Hz, [law["knee_hz"]] * u.Hz
plane["psd_alpha"], plane["psd_net"] = [-law["alpha"]], [law["net"] * 1e-6] * u.K * u.s**0.5
telescope = toast.Telescope(
    "t", focalplane=toast.Focalplane(detector_data=plane, sample_rate=rate), site=toast.SpaceSite("L2")
)
data = toast.Data(toast.Comm())
for start in range(0, len(stream["signal"]), HOUR):
    part = {name: values[start : start + HOUR] for name, values in stream.items()}
    observation = toast.Observation(data.comm, telescope, HOUR, name=str(start))
    for name, values in {
        "times": (start + np.arange(HOUR)) / rate.value,
        "flags": np.zeros(HOUR, np.uint8),
        "boresight_radec": toast.qarray.from_iso_angles(part["theta"], part["phi"], part.get("psi", np.zeros(HOUR))),
    }.items():
        observation.shared.create_column(name, values.shape, dtype=values.dtype)
        observation.shared[name].set(values, offset=(0,) * values.ndim, fromrank=0)
    observation.detdata.create("signal", dtype=np.float64, units=u.K)
    observation.detdata.create("flags", dtype=np.uint8)
    observation.detdata["signal"][0] = part["signal"] * 1e-6
    data.obs.append(observation)
del stream, part
if ESTIMATES_NOISE:
    ops.NoiseEstim(out_model="measured", lagmax=2048, nbin_psd=64).apply(data)
    ops.FitNoiseModel(noise_model="measured", out_model="noise_model").apply(data)
else:
    ops.DefaultNoiseModel().apply(data)
pointing = ops.PointingDetectorSimple()
binner = ops.BinMap(
    pixel_pointing=ops.PixelsHealpix(nside=NSIDE, detector_pointing=pointing),
    stokes_weights=ops.StokesWeights(mode=STOKES, detector_pointing=pointing, hwp_angle=None),
    full_pointing=True,
)
offsets = toast.templates.Offset(
    times="times", noise_model="noise_model", step_time=float(VARIANT) * u.s, use_noise_prior=True
)
silent = dict.fromkeys(["write_hits", "write_map", "write_binmap", "write_cov", "write_rcond"], False)
# Its tolerance is on the squared norm.
ops.MapMaker(
    name="m",
    det_data="signal",
    binning=binner,
    template_matrix=ops.TemplateMatrix(templates=[offsets]),
    convergence=TOLERANCE**2,
    iter_max=300,
    solve_rcond_threshold=1e-3,
    map_rcond_threshold=1e-3,
    keep_final_products=True,
    output_dir=OUTPUT + ".toast",
    **silent,
).apply(data)
result, nested = data["m_map"], np.zeros((12 * NSIDE**2, len(STOKES)))
nested.reshape(-1, *result.data.shape[1:])[result.distribution.local_submaps] = result.data
write(hp.reorder(np.where(nested == 0, np.nan, nested).T * 1e6, n2r=True), -1)
