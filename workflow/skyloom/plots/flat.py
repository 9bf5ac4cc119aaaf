"""A map of any extent as a flat FITS image."""

from pathlib import Path

from skyloom.core.errors import Refusal
from skyloom.core.parallel import log
from skyloom.maps.images import cutout, plate_carree, write_image
from skyloom.maps.reader import read_map


def write_flat(path: Path, output: Path) -> None:
    """On a tangent plane if the map fits on one, and else on a grid of longitude and latitude."""
    sky = read_map(path)
    try:
        image = cutout(sky)
    except Refusal:
        if not (sky.frame and sky.solved.any()):
            raise
        log.info("%s: is too wide for a tangent plane, so the image is a plate carree of the whole sky", path)
        image = plate_carree(sky)
    write_image(output, image)
