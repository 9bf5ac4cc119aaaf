"""All six spectra of the same masked, noisy skies, by skyloom and by pspy, against each sky's true spectrum.

Needs pspy, which is no dependency of skyloom: see docs/spectra.md.
"""

import argparse
import tempfile
from pathlib import Path

import healpy as hp
import numpy as np
import skyloom as sl
from pspy import so_map, so_mcm, so_spectra, sph_tools
from skyloom.spectra.estimator import Estimator
from skyloom.spectra.harmonics import SPECTRA
from skyloom.spectra.theory import theory_spectra

NSIDE, CUT_DEG, WIDTH, NOISE_UK_ARCMIN, FWHM_ARCMIN = 64, 20, 10, 2, 60
TOP, BANDS = 3 * NSIDE - 1, 13
PSPY_ORDER = ["TT", "TE", "TB", "ET", "BT", "EE", "EB", "BE", "BB"]
BEAM = hp.gauss_beam(np.radians(FWHM_ARCMIN / 60), TOP)


def as_so_map(values):
    image = so_map.healpix_template(len(values) if values.ndim == 2 else 1, NSIDE)
    image.data = values
    return image


def pspy_estimator(weights, pure, bins):
    """It too solves for the multipoles above the last band that is compared."""
    window = (as_so_map(weights),) * 2
    inverse, _ = so_mcm.mcm_and_bbl_spin0and2(window, bins, TOP - 1, 3, type="Cl", bl1=(BEAM, BEAM), pure=pure)

    def estimate(values):
        alm = (sph_tools.get_pure_alms if pure else sph_tools.get_alms)(as_so_map(values), window, 3, TOP)
        ell, pseudo = so_spectra.get_spectra(alm, spectra=PSPY_ORDER)
        _, bands = so_spectra.bin_spectra(ell, pseudo, bins, TOP - 1, type="Cl", mbb_inv=inverse, spectra=PSPY_ORDER)
        return np.array([bands[name][:BANDS] for name in SPECTRA])

    return estimate


def skyloom_estimator(mask, taper_deg, pure):
    blank = sl.SkyMap.from_array(np.zeros((3, len(mask))))
    options = {"lmax": 1 + BANDS * WIDTH, "bin_width": WIDTH, "beam_fwhm_arcmin": FWHM_ARCMIN, "threads": 1}
    return Estimator.for_maps([blank], sl.SkyMap.from_array(mask), taper_deg, pure_b=pure, **options)


def main(realisations, taper_deg, folder):
    mask = np.abs(hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]) > CUT_DEG
    ours = {
        "skyloom": skyloom_estimator(mask, taper_deg, False),
        "skyloom pure": skyloom_estimator(mask, taper_deg, True),
    }
    area, weights = ours["skyloom"].area, np.zeros(len(mask))
    weights[area.pixels] = area.weights
    bins = str(folder / "bins.txt")
    np.savetxt(bins, [(a, a + WIDTH - 1, a + (WIDTH - 1) / 2) for a in range(2, TOP, WIDTH)])
    theirs = {"pspy": pspy_estimator(weights, False, bins), "pspy pure": pspy_estimator(weights, True, bins)}
    # pspy's derivatives of the taper reach into the cut, where a real map has the Galaxy or nothing.
    theirs["pspy blanked"] = lambda values: theirs["pspy pure"](values * mask)
    theory, truth = theory_spectra("planck2018", TOP), []
    rms = NOISE_UK_ARCMIN / hp.nside2resol(NSIDE, arcmin=True) * np.sqrt([[0.5], [1], [1]])
    noise = np.outer([*rms[:, 0] ** 2, 0, 0, 0], hp.nside2pixarea(NSIDE) / BEAM**2)
    results = {name: [] for name in ours | theirs}
    np.random.seed(1)  # noqa: NPY002 (healpy draws from the global generator)
    rng = np.random.default_rng(1)
    for _ in range(realisations):
        alm = hp.synalm(theory, TOP, new=True)
        values = hp.alm2map([hp.almxfl(a, BEAM) for a in alm], NSIDE) + rms * rng.standard_normal((3, len(mask)))
        sky = hp.alm2cl(alm)[[0, 1, 2, 3, 5, 4]] + noise
        truth.append(sky[:, 2 : 2 + BANDS * WIDTH].reshape(6, BANDS, WIDTH).mean(axis=2))
        for name, rows in results.items():
            rows.append(ours[name](values[:, area.pixels]) if name in ours else theirs[name](values))
    np.set_printoptions(precision=2, suppress=True, linewidth=160, floatmode="fixed")
    print("bands from l =", ours["skyloom"].ell_min)
    for kind in ("", " pure"):
        mine, peer = (np.array(results[name + kind]) for name in ("skyloom", "pspy"))
        for i, name in enumerate(SPECTRA):
            print(f"{name}{kind}: scatter over pspy's ", mine.std(axis=0)[i] / peer.std(axis=0)[i])
            for who, bands in (("skyloom", mine), ("pspy", peer)):
                print(f"    {who:8} bias in sigma", (bands - truth).mean(axis=0)[i] / bands.std(axis=0)[i])
    for name in ("skyloom", "pspy blanked"):
        print(f"BB: skyloom pure over {name}", np.std(results["skyloom pure"], 0)[2] / np.std(results[name], 0)[2])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realisations", type=int, default=200)
    parser.add_argument("--taper-deg", type=float, default=10)
    with tempfile.TemporaryDirectory() as scratch:
        main(**vars(parser.parse_args()), folder=Path(scratch))
