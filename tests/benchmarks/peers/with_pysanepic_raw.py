"""A map, the noise of its residual, and a second map. VARIANT is the number of modes and the padding in seconds."""

from dataclasses import replace

import h5py
import numpy as np
import pysanepic as ps
from shared import NSIDE, PATH, THREADS, TOLERANCE, VARIANT, write

modes, pad_s = map(int, VARIANT.split("/"))
scans = {}
with h5py.File(PATH) as file:
    for name, chunks in file.items():
        for scan, group in chunks.items() if isinstance(chunks, h5py.Group) else ():
            signal, rate_hz = group["signal"][:] * 1e-6, group.attrs["sample_rate_hz"]
            psi, net = np.broadcast_to(0.0, signal.shape), 1e6 * np.diff(signal[:10_000]).std() / np.sqrt(2 * rate_hz)
            detector = ps.DetectorData(
                tod=signal,
                pointing=ps.Pointing(theta=group["theta"][:], phi=group["phi"][:], psi=psi, coordinates="E"),
                sampling_rate_hz=rate_hz,
                # A guess that a user could make: the white level from the data, and a knee of the right order.
                noise=ps.OneOverFNoise(
                    net_ukrts=net, fknee_hz=1 if modes else 0.1, alpha=2 if modes else 1, fmin_hz=1e-5
                ),
                name=name,
            )
            scans.setdefault(scan, []).append(detector)
chunk_s = len(signal) / rate_hz if modes else 1985.9394
settings = ps.GLSParameters(pol=False, fft_dtype=np.float32, chunk_s=chunk_s, pad_s=pad_s, pad_fill="extrapolate")


def data(noise=None):
    groups = [[replace(d, noise=noise[d.name]) if noise else d for d in scan] for scan in scans.values()]
    if not modes:
        return [detector for group in groups for detector in group]
    negligible = [ps.CommonMode(coupling=np.full(len(groups[0]), 1e-6), noise=groups[0][0].noise)]
    names = tuple(detector.name for detector in groups[0])
    return [ps.DetectorGroup(detectors=group, modes=noise[names] if noise else negligible) for group in groups]


# Its tolerance is on the squared norm. The first map need only be rough.
first = ps.make_maps(data(), NSIDE, "E", replace(settings, tol=1e-3**2), nthreads=THREADS)
noise = ps.estimate_noise(
    data(), first, chunk_s=chunk_s, fit=None if modes else "toast", nthreads=THREADS, n_modes=modes or 1
)
result = ps.make_maps(data(noise), NSIDE, "E", replace(settings, tol=TOLERANCE**2), nthreads=THREADS)
write(result.maps * 1e6, result.iterations)
