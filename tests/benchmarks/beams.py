"""Measure the figures of docs/beams.md. Run it with tests/ on PYTHONPATH."""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import healpy as hp
import numpy as np
import skyloom as sl
from beamed import errors, interior, random_sky, spinning, survey
from skyloom.config.loading import load_config
from support import red_noise, stream_of

# FWHM in arcminutes, ellipticity, and POSANG less PSI_POL, in the NPIPE instrument model (ESA and Planck).
LFI30 = {
    "LFI27M": (32.9576, 1.3643, 11.50),
    "LFI27S": (33.1613, 1.3789, 101.29),
    "LFI28M": (33.1732, 1.3662, -12.13),
    "LFI28S": (33.1185, 1.3669, 78.47),
}


def mapped(chunks, nside, **settings):
    settings = {"nside": nside, "stokes": "IQU", "deconvolve_beams": True} | settings
    return sl.make_map(stream_of(*chunks), sl.MapSettings(**settings), threads=1)


def show(label, result, truth, where=slice(None)):
    print(
        "{}: {:.3g} / {:.3g} uK, {} iterations".format(
            label, *errors(result.sky.values, truth, where), result.iterations
        )
    )


def accuracy(nside):
    chunks, truth, _ = survey(nside)
    show("ordinary", mapped(chunks, nside, deconvolve_beams=False), truth)
    show("deconvolved", mapped(chunks, nside), truth)
    show("unpolarised sky", mapped((other := survey(nside, polarised=False))[0], nside), other[1])
    show("half-wave plate", mapped(survey(nside, plate=True)[0], nside), truth)
    cap = mapped([c | {"flags": np.sin(c["theta"]) * np.cos(c["phi"]) < 0.12} for c in chunks], nside)
    show("a cap, all", cap, truth, cap.sky.hits > 0)
    show("a cap, two pixels inside", cap, truth, interior(cap.sky.hits > 0))
    rng, law = np.random.default_rng(0), {"net": 10, "knee_hz": 0.15 / nside, "alpha": -1.5, "f_min_hz": 1e-5}
    noise = [chunk | {"signal": red_noise(rng, len(chunk["psi"]), 1, **law)} for chunk in chunks]
    ours, plain = (
        hp.anafast(mapped(noise, nside, deconvolve_beams=on).sky.values, lmax=2 * nside - 1)[:3, 2:]
        @ (2 * np.arange(2, 2 * nside) + 1)
        for on in (True, False)
    )
    print("noise in T, E and B below l = 2 nside, over the ordinary map's:", np.sqrt(ours / plain).round(3))


def lfi30(nside, iterations):
    """Below nside 256 the beams are wider and the scan sparser, in proportion."""
    coarser, preset = 256 / nside, load_config(None, "lfi30", []).simulation.model_dump()
    for detector in preset["detectors"]:
        fwhm_arcmin, ratio, angle_deg = LFI30[detector["name"]]
        detector |= {"beam_fwhm_arcmin": coarser * fwhm_arcmin, "beam_axis_ratio": ratio, "beam_angle_deg": angle_deg}
        detector["knee_hz"] /= coarser
    preset["sky"]["nside"], preset["periods"] = nside, round(preset["periods"] / coarser)
    preset["spinner"]["step_arcmin"] *= coarser
    preset["spinner"]["precession_periods"] /= coarser
    preset["sample_rate_hz"] /= coarser
    with tempfile.TemporaryDirectory() as work:
        sl.write_stream(Path(work, "tod.h5"), sl.simulate(preset), threads=1)
        words = f"map tod.h5 --nside {nside} --stokes IQU --frame galactic --deconvolve-beams --output m.fits"
        words += f" --max-iterations {iterations} --allow-unconverged"
        began = time.perf_counter()
        subprocess.run([sys.executable, "-m", "skyloom", *words.split()], cwd=work, check=True)
        wall_s, record = time.perf_counter() - began, json.loads(Path(work, "m.json").read_text())
    cpu_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    print({key: record[key] for key in ("samples", "lmax", "iterations", "stopped_by", "peak_memory_mb")})
    print(f"{cpu_s:.0f} s of CPU, {record['solve_seconds'] / wall_s:.0%} of the time in the iterations")


def litebird(nside, python):
    """litebird_sim makes the beams and the samples."""
    (theta, phi, psi), lmax = spinning(nside), 4 * nside
    alm, fwhm_rad = random_sky(lmax), 3 * hp.nside2resol(nside)
    with tempfile.TemporaryDirectory() as work:
        np.savez(Path(work, "in.npz"), where=np.c_[theta, phi, psi], alm=alm, lmax=lmax, fwhm_rad=fwhm_rad)
        subprocess.run([python, Path(__file__).parent / "peers/beams_by_litebird.py"], cwd=work, check=True)
        made = dict(np.load(Path(work, "out.npz")))
        for plate, from_file in ((False, True), (False, False), (True, True)):
            chunks = []
            for number, turned in enumerate(made["turned_rad"]):
                beam = sl.Beam(
                    fwhm_arcmin=60 * np.degrees(fwhm_rad),
                    axis_ratio=1.3,
                    angle_deg=np.degrees(made["major_rad"][number]),
                )
                if from_file:
                    hp.write_alm(path := Path(work, f"{plate}{number}.fits"), made["blm"][number], mmax=8, mmax_in=8)
                    beam = sl.Beam(file=path)
                fields = {"signal": made["signal"][int(plate), number], "theta": theta, "phi": phi, "psi": psi + turned}
                if plate:
                    fields |= {"psi": psi + turned + 2 * made["plate_rad"], "plate_psi": 2 * made["plate_rad"]}
                noise = sl.NoiseModel(net=10, knee_hz=0.15 / nside, alpha=-1.5, f_min_hz=1e-5)
                chunks.append(fields | {"beam": beam, "detector": f"d{number}", "sample_rate_hz": 1.0, "noise": noise})
            result = mapped(chunks, nside)
            smooth = [hp.almxfl(row, result.sky.beam_window[min(n, 1)]) for n, row in enumerate(alm)]
            show(f"plate {plate}, b_lm from files {from_file}", result, hp.alm2map(smooth, nside))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["accuracy", "lfi30", "litebird"])
    parser.add_argument("--nside", type=int, default=32)
    parser.add_argument("--iterations", type=int, default=1000, help="for lfi30: stop after this many")
    parser.add_argument("--python", help="for litebird: that of an environment with litebird_sim")
    given = parser.parse_args()
    further = {"accuracy": [], "lfi30": [given.iterations], "litebird": [given.python]}[given.what]
    globals()[given.what](given.nside, *further)
