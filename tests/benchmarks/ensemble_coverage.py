"""Bias and coverage of each estimator's debiased band powers, on skies whose spectrum is not the simulated one."""

import argparse
import contextlib
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import skyloom as sl
import yaml
from skyloom.config.loading import load_config
from skyloom.ensembles.analysis import Analysis, Method, pairs_of
from skyloom.ensembles.nulls import noise_ratio
from skyloom.ensembles.statistics import calibrate
from skyloom.ensembles.stored import read_blanks, read_realisation, with_sum

sys.path[:0] = [str(Path(__file__).parents[1] / folder) for folder in (".", "ensembles")]
import test_real_data as imported  # noqa: E402
from support import call  # noqa: E402

SURVEY = {
    "simulation": {
        "sample_rate_hz": 2,
        "periods": 120,
        "period_s": 180,
        "circles": True,
        "spinner": {"step_arcmin": 180, "precession_deg": 20, "precession_periods": 39},
        "detectors": [{"name": str(a), "net": 12, "knee_hz": 0.05, "pol_angle_deg": a} for a in (0, 60, 120)],
        "sky": {"nside": 16, "fwhm_arcmin": 240, "cmb": "table.txt", "polarised": True},
    },
    "map": {"nside": 16, "stokes": "IQU", "tolerance": 1e-4},
    "splits": {"pairs": ["periods"]},
    "spectrum": {"bin_width": 6, "lmax": 31, "mask": "mask.fits", "apodise_deg": 20},
}
SIMULATED_DL, TRUE_DL = (1000, 30, 1, 80), (1100, 27, 1.2, 70)  # TT, EE, BB and TE


def opened(path):
    with h5py.File(path) as file:
        blanks = read_blanks(file)
        return (
            [read_realisation(file, row, blanks) for row in range(len(file["realisations"]))],
            blanks,
            file["theory"][:],
        )


def louder(maps, factor):
    """The map-maker is linear, so this is the realisation of a survey with that much more noise."""

    def scaled(sky):
        return replace(sky, columns={"values": factor * sky.columns["values"]})

    return {part: with_sum({"noise": scaled(own["noise"]), "signal": own["signal"]}) for part, own in maps.items()}


def judge(label, config, method, ensemble, data, true_theory):
    """Each of the data chooses its own weights, as in `skyloom debias`."""
    (realisations, blanks, theory), calibrations, pulls = ensemble, {}, []
    for maps in data:
        own = [replace(blanks[p], columns=blanks[p].columns | maps[p]["sum"].columns) for p in method.parts]
        if not calibrations or method.weights == "auto":
            analysis = Analysis(config, method, own, {}, 1)
        if (key := analysis.estimator.weighting.weights.tobytes()) not in calibrations:
            measured = [analysis.measure(one) for one in realisations]
            spectra = {kind: np.array([one[kind] for one in measured]) for kind in measured[0]}
            calibration = calibrate(spectra, analysis.expected(theory, blanks))
            calibrations[key] = analysis.estimator, calibration, analysis.expected(true_theory, blanks)
        estimator, calibration, truth = calibrations[key]
        pulls.append((calibration.debias(estimator.of_maps(own)) - truth) / calibration.errors)
    ((name, pair),) = config.differences.items()
    null = Analysis(config, method, own, pairs_of(config, blanks), 1).nulls[name]
    simulated_nulls, data_nulls = (
        np.array([null(np.subtract(*(null.area.take(maps[part]["sum"]) for part in pair)) / 2) for maps in these])
        for these in (realisations, data)
    )
    warned = sum(noise_ratio(bands, simulated_nulls)[1] < 0.005 for bands in data_nulls)
    bias, sizes = np.mean(pulls, axis=0), np.abs(pulls)
    print(
        f"| {label} | {np.sqrt(np.mean(bias**2)):.2f} | {np.abs(bias).max():.2f} | {np.mean(sizes < 1):.0%} "
        f"| {np.mean(sizes < 2):.0%} | {warned / len(data):.0%} |",
        flush=True,
    )


def simulated(count):
    Path("config.yaml").write_text(yaml.safe_dump(SURVEY))
    hp.write_map("mask.fits", np.abs(hp.pix2vec(16, np.arange(3072))[0]) > 0.2, coord="E", dtype=float)
    for first, levels, name in ((1, SIMULATED_DL, "ensemble.h5"), (count + 1, TRUE_DL, "data.h5")):
        rows = "".join(f"{ell} {' '.join(map(str, levels))}\n" for ell in range(2, 48))
        Path("table.txt").write_text("L TT EE BB TE\n" + rows)
        call(f"ensemble --config config.yaml --first {first} --last {first + count - 1} --threads 1 -o {name}")
    config, ensemble, (data, _, theory) = (
        load_config(Path("config.yaml"), None, []),
        opened("ensemble.h5"),
        opened("data.h5"),
    )
    wrong = ([louder(maps, 1.3**-0.5) for maps in ensemble[0]], *ensemble[1:])
    for label, method, own in (
        ("uniform", Method(), ensemble),
        ("inverse variance", Method("inverse-variance"), ensemble),
        ("auto", Method("auto"), ensemble),
        ("auto, pure B", Method("auto", pure_b=True), ensemble),
        ("auto, cross", Method("auto", cross="periods"), ensemble),
        ("auto; the data have 30% more noise power", Method("auto"), wrong),
        ("auto, cross; the same excess", Method("auto", cross="periods"), wrong),
    ):
        judge(label, config, method, own, data, theory)


def measured(count):
    """Skies and noise come from other code. The noise is estimated from one further stream."""
    imported.observe(net=10)
    imported.run_batch(count, name="imported.h5")
    ensemble, rng, data = opened("imported.h5"), np.random.default_rng(5), []
    theory = 1.1 * imported.THEORY
    for _ in range(count):
        imported.write_data(imported.smooth_signal(rng, theory)[0] + imported.bumpy_noise(rng, 10), "other.h5")
        imported.make_maps("other.h5")
        maps = {part: sl.read_map(f"{'map' if part == 'all' else part}.fits") for part in ensemble[1]}
        data.append(
            {
                part: {"sum": replace(blank, columns={"values": maps[part].values[:, blank.pixels]})}
                for part, blank in ensemble[1].items()
            }
        )
    config = load_config(Path("config.yaml"), None, [])
    judge("auto; imported, smooth sky, bump in the noise", config, Method("auto"), ensemble, data, theory[None])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realisations", type=int, default=200)
    parser.add_argument("cases", nargs="*", default=["simulated", "measured"])
    options = parser.parse_args()
    print("| estimator | rms bias | largest bias | within 1 sigma | within 2 sigma | warned |")
    for case in options.cases:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            {"simulated": simulated, "measured": measured}[case](options.realisations)
