"""The accuracy of calibration and of undoing a time constant. Prints the tables of their two pages.

envs/run python tests/benchmarks/instrument.py [--draws 20] [--nside 16] [--peer PYTHON] [--work FOLDER]
"""

import argparse
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import skyloom as sl
from run import HERE, heading, row
from skyloom.streams.lag import without_lag

sys.path.append(str(HERE.parent))
from calibration_cases import Lagging, Year, table


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def by_pysanepic(python, year, draws):
    survey = {name: getattr(year, name) for name in ("theta", "phi", "psi", "dipole", "nside")}
    np.savez("survey.npz", draws=draws, period_s=np.count_nonzero(year.period == 0), **survey, **year.law)
    subprocess.run([python, HERE / "peers/calibrate_with_pysanepic.py", "survey.npz", "gains.npy"], check=True)
    return np.load("gains.npy")


def gains(options):
    heading("survey", "code", "noiseless", "smooth sky", "relative", "scale", "over errors", "passes", "CPU s")
    for detectors, nside in ((1, options.nside), (4, options.nside // 2)):
        year, smooth = (Year(nside, detectors, kind, net=30.0) for kind in (False, True))
        draws, name = [year.signal, smooth.signal, *map(year.noisy, range(options.draws))], f"{year.stokes}, {nside}"
        began = time.process_time()
        results = [sl.calibrate(year.stream(signal), year.settings, threads=1) for signal in draws]
        seconds, ours = (time.process_time() - began) / len(draws), np.array([table(r.gains) for r in results])
        pulls = (ours - year.gains)[2:] / [table(result.errors) for result in results[2:]]
        found = {"skyloom": (ours, rms(pulls), results[0].report["passes"], seconds)}
        if options.peer:
            began = os.times().children_user
            theirs = by_pysanepic(options.peer, year, draws)
            found["pysanepic"] = (theirs, "", "", (os.times().children_user - began) / len(draws))
        for code, (fitted, *rest) in found.items():
            exact, blurred, *noisy = fitted - year.gains
            means = np.mean(noisy, axis=(1, 2), keepdims=True)
            row(name, code, rms(exact), rms(blurred), rms(noisy - means), rms(means), *rest)
        bound = year.bound()
        row(name, "bound", "", "", (np.diag(bound).mean() - bound.mean()) ** 0.5, bound.mean() ** 0.5, "", "", "")


def time_constants(options):
    heading("flagged", "lag ignored", "undone", "no lag", "undone, with noise", "with unmatched weights")
    for flagged in (0.0, 0.1):
        case = Lagging(options.nside, flagged=flagged)
        noisy = case.stream(case.signal + case.noise)
        unmatched = without_lag(noisy).with_chunks(lambda c: replace(c, undone_time_constant_s=0.0))
        streams = [case.stream(case.signal, time_constant_s=tau_s) for tau_s in (0.0, case.tau)]
        streams += [case.stream(case.instant, time_constant_s=0.0), noisy, unmatched]
        row(flagged, *(case.error(sl.make_map(stream, case.settings, threads=1).sky.values[0]) for stream in streams))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--nside", type=int, default=16)
    parser.add_argument("--peer", type=os.path.abspath, help="a Python that has pysanepic 0.5.2")
    parser.add_argument("--work", type=Path, default=Path("results/benchmarks"))
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    os.chdir(arguments.work)
    gains(arguments)
    time_constants(arguments)
