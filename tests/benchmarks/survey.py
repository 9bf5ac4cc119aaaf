"""The benchmark's data, in the layout that a user would write: explicit angles, and no hint of periodicity."""

from dataclasses import replace

import skyloom as sl

RATE_HZ, NSIDE, CIRCLES = 33.0, 256, 10_200
LAW = {"net": 19.0, "knee_hz": 0.1, "alpha": -1.0, "f_min_hz": 1e-5}


def input_sky(stokes):
    from skyloom.simulation.settings import Sky
    from skyloom.simulation.sky import SkyModel

    return SkyModel(Sky(nside=NSIDE, fwhm_arcmin=33, polarised=stokes == "IQU"), 1, "ecliptic").realise(0)


def write_survey(path, sky, *, circles=CIRCLES, chunks=1, turns=1, spinner=None, **law):
    """One turn a period unless ``turns``; then period and phase are kept. Polarised skies get a half-wave plate."""
    polarised = len(sky.columns["values"]) == 3
    settings = {"sample_rate_hz": RATE_HZ, "periods": circles, "period_s": 60 * turns, "hwp_hz": 1.3713 * polarised}
    settings |= {"spinner": {"step_arcmin": 2.5 * CIRCLES / circles, "precession_deg": 0} | (spinner or {})}
    stream = sl.simulate(settings | {"detectors": [LAW | law], "chunk_periods": circles // chunks}, sky=sky)

    def explicit(chunk):
        hidden = dict.fromkeys(["period", "phase"] * (turns == 1) + ["psi"] * (not polarised))
        return replace(chunk, pointing=lambda *span: chunk.pointing(*span), **hidden)

    sl.write_stream(path, stream.with_chunks(explicit))
    return path
