"""Run the workflow on the Sardinia Radio Telescope's scans of IC 443, and measure the figures of docs/patches.md."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import healpy as hp
import numpy as np
import skyloom as sl

CENTRE_DEG, BEAM_ARCMIN = (94.25, 22.517), 2.71
COLUMNS = {"signal": "ANTENNA TEMP TABLE/Ch0,ANTENNA TEMP TABLE/Ch1", "good": "flag_track", "elevation": "el"}


def flux_and_rms(sky):
    """In K beam, and in mK."""
    values, (ra, dec) = sky.columns["values"][0, sky.solved], hp.pix2ang(sky.nside, sky.pixels[sky.solved], lonlat=True)
    x, y = 60 * (ra - CENTRE_DEG[0]) * np.cos(np.radians(dec)), 60 * (dec - CENTRE_DEG[1])
    radius = np.hypot(x, y)
    beams_a_pixel = 3600 * hp.nside2pixarea(sky.nside, degrees=True) / (np.pi / (4 * np.log(2)) * BEAM_ARCMIN**2)
    blank = (radius > 33) & (np.maximum(abs(x), abs(y)) < 43)
    plane = np.c_[x, y, np.ones(len(x))][blank]
    left = values[blank] - plane @ np.linalg.lstsq(plane, values[blank])[0]
    return np.sum(values[radius < 30] - np.median(values[radius > 33])) * beams_a_pixel, 1e3 * left.std()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the FITS files, at any depth")
    files = [str(parser.parse_args().folder.resolve() / "**/*.fits")]
    with tempfile.TemporaryDirectory() as work:
        config = {"input": {"files": files, "columns": COLUMNS}, "map": {"nside": 2048, "partial": True}}
        Path(work, "config.yaml").write_text(json.dumps(config))
        began = time.time()
        subprocess.run([sys.executable, "-m", "skyloom", "run", "--quiet", "all"], cwd=work, check=True)
        picture_s, all_s = Path(work, "results/plots/map.png").stat().st_mtime - began, time.time() - began
        flux, rms = flux_and_rms(sl.read_map(Path(work, "results/map.fits")))
        print(
            f"flux {flux:.1f} K beam, blank sky {rms:.1f} mK, picture after {picture_s:.0f} s, all after {all_s:.0f} s"
        )
