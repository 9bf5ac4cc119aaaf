"""The benchmark's data, in the layout that a user would write: explicit angles, and no hint of periodicity."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import skyloom as sl
import yaml

RATE_HZ, NSIDE, CIRCLES = 33.0, 256, 10_200
LAW = {"net": 19.0, "knee_hz": 0.1, "alpha": -1.0, "f_min_hz": 1e-5}


def input_sky(stokes):
    from skyloom.simulation.settings import Sky
    from skyloom.simulation.sky import SkyModel

    return SkyModel(Sky(nside=NSIDE, fwhm_arcmin=33, polarised=stokes == "IQU"), 1, "ecliptic").realise(0)


def write_survey(path, sky, *, circles=CIRCLES, chunks=1, turns=1, spinner=None, flagged=False, **law):
    """One turn a period unless ``turns``; then period and phase are kept. Polarised skies get a half-wave plate.

    With ``flagged``, 6% of the samples are, in runs of 1 to 40.
    With no ``sky``, one is drawn that varies within pixels.
    """
    polarised = sky is not None and len(sky.columns["values"]) == 3
    settings = {"sample_rate_hz": RATE_HZ, "periods": circles, "period_s": 60 * turns, "hwp_hz": 1.3713 * polarised}
    settings |= {"spinner": {"step_arcmin": 2.5 * CIRCLES / circles, "precession_deg": 0} | (spinner or {})}
    settings["sky"] = {"nside": NSIDE, "fwhm_arcmin": 33} | ({} if sky else {"sampling": "exact"})
    stream = sl.simulate(settings | {"detectors": [LAW | law], "chunk_periods": circles // chunks}, sky=sky)

    def explicit(chunk):
        hidden = dict.fromkeys(["period", "phase"] * (turns == 1) + ["psi"] * (not polarised))
        if flagged:
            rng, hidden["flags"] = np.random.default_rng(0), np.zeros(len(chunk), bool)
            for start in rng.integers(0, len(chunk), len(chunk) // 330):
                hidden["flags"][start : start + rng.integers(1, 41)] = True
        return replace(chunk, pointing=lambda *span: chunk.pointing(*span), **hidden)

    sl.write_stream(path, stream.with_chunks(explicit))
    return path


def write_array(path, sky, horns=64, period_s=2000):
    """The preset `ground` in intensity and without turnarounds: four scans, of 20 Hz, of two detectors a horn."""
    settings = yaml.safe_load((Path(__file__).parents[2] / "workflow/presets/ground.yaml").read_text())["simulation"]
    settings["period_s"], settings["focal_plane"]["horns"], settings["ground"]["turnaround_s"] = period_s, horns, 0
    stream = sl.simulate(settings, sky=replace(sky, frame="equatorial"))
    hidden = dict.fromkeys(["period", "azimuth", "psi"])
    sl.write_stream(path, stream.with_chunks(lambda c: replace(c, pointing=lambda *span: c.pointing(*span), **hidden)))
    return path
