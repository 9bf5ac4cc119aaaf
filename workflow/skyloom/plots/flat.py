"""A map of any extent as a flat FITS image."""

from pathlib import Path

import numpy as np
from astropy.io import fits
from ducc0.healpix import Healpix_Base

from skyloom import __version__
from skyloom.core.arrays import positions_in
from skyloom.core.errors import Refusal
from skyloom.core.parallel import log
from skyloom.maps.images import cutout, write_image
from skyloom.maps.reader import read_map
from skyloom.maps.skymap import SkyMap
from skyloom.maps.writer import escaped

_AXES = {"equatorial": ("RA--", "DEC-"), "galactic": ("GLON", "GLAT"), "ecliptic": ("ELON", "ELAT")}
_MOST_ROWS = 2048


def write_flat(path: Path, output: Path) -> None:
    """On a tangent plane if the map fits on one, and else on a grid of longitude and latitude."""
    sky = read_map(path)
    try:
        image = cutout(sky)
    except Refusal:
        if not (sky.frame and sky.solved.any()):
            raise
        log.info("%s: is too wide for a tangent plane, so the image is a plate carree of the whole sky", path)
        image = _plate_carree(sky)
    write_image(output, image)


def _plate_carree(sky: SkyMap) -> fits.HDUList:
    """The same planes as a cutout has. Each pixel takes the value of the map's pixel under its centre."""
    rows = min(8 * sky.nside, _MOST_ROWS)
    if rows < 4 * sky.nside:
        log.warning("%s: is finer than its flat image, which skips pixels; for a part, use skyloom cutout", sky.source)
    step_deg, centres = 180 / rows, (np.arange(2 * rows) + 0.5) * np.pi / rows
    theta, phi = np.meshgrid(np.pi - centres[:rows], (np.pi - centres) % (2 * np.pi), indexing="ij")
    order = np.flatnonzero(sky.solved)[np.argsort(sky.pixels[sky.solved])]
    places = positions_in(sky.pixels[order], Healpix_Base(sky.nside, "RING").ang2pix(np.stack([theta, phi], axis=-1)))
    planes = dict(zip("IQU", sky.columns["values"], strict=False))
    planes |= {"HITS": sky.columns["hits"]} if "hits" in sky.columns else {}
    hdus = fits.HDUList()
    for name, values in planes.items():
        header = fits.Header({"EXTNAME": name, "CREATOR": f"skyloom {__version__}"})
        for axis, label, middle, step in zip((1, 2), _AXES[str(sky.frame)], (rows, rows / 2), (-1, 1), strict=True):
            header.update({f"CTYPE{axis}": f"{label}-CAR", f"CUNIT{axis}": "deg", f"CRVAL{axis}": 0.0})
            header.update({f"CRPIX{axis}": middle + 0.5, f"CDELT{axis}": step * step_deg})
        header.update({"BUNIT": escaped(sky.unit)} if sky.unit and name != "HITS" else {})
        header.update({"POLCCONV": "COSMO"} if name in ("Q", "U") else {})
        image = np.append(values[order], 0 if name == "HITS" else np.nan)[places]
        hdus.append((fits.ImageHDU if hdus else fits.PrimaryHDU)(image, header))
    return hdus
