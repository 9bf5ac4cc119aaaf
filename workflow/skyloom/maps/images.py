"""A HEALPix map as a flat image: a patch on the plane that touches the sky at its centre, or the whole sky."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from ducc0.healpix import Healpix_Base

from skyloom import __version__
from skyloom.core.arrays import Array, positions_in, slabs
from skyloom.core.errors import Refusal
from skyloom.core.frames import rotation_matrix
from skyloom.core.packing import open_output
from skyloom.core.parallel import log
from skyloom.core.values import number
from skyloom.maps.skymap import SkyMap, as_map
from skyloom.maps.writer import escaped

_AXES = {"equatorial": ("RA--", "DEC-"), "galactic": ("GLON", "GLAT"), "ecliptic": ("ELON", "ELAT")}
_WIDEST_DEG = 120  # a tangent plane stretches the edge of such an image fourfold
_MOST_PIXELS = 4096**2
_MOST_ROWS = 2048  # of the whole sky
_SLAB_PIXELS = 2**18


def cutout(
    sky: SkyMap,
    *,
    centre_deg: Sequence[float] | None = None,
    size_deg: float | None = None,
    pixel_arcmin: float | None = None,
) -> fits.HDUList:
    """I in the primary HDU, then Q, U and HITS where the map has them, with NaN where it is not solved.

    ``centre_deg`` is a longitude and latitude in the map's frame. By default the image just holds the solved pixels,
    and its own are a third as wide. They take the value of the map's pixel under their centre; if they are over twice
    as wide as the map's, the mean of those inside. Q and U keep the map's convention: COSMO, from the local meridian.
    """
    if not as_map(sky, "sky").frame:
        raise Refusal(f"{sky.source}: header key 'COORDSYS' is missing; give the map's frame with --frame")
    if not sky.solved.any():
        raise Refusal(f"{sky.source}: no pixel is solved; give a map that holds some sky")
    base, map_pixel_rad = Healpix_Base(sky.nside, "RING"), np.sqrt(np.pi / 3) / sky.nside
    pixels, planes = _solved_planes(sky)
    lon_deg, lat_deg = _middle(sky, base.pix2vec(pixels)) if centre_deg is None else _checked_centre(centre_deg)
    axes = _axes(lon_deg, lat_deg)
    if size_deg is None:
        half_sizes = np.abs(_on_plane(sky, base.pix2vec(pixels), axes)).max(axis=0) + 1.5 * map_pixel_rad
    else:
        size_deg = number(size_deg, "'size_deg'", "deg", least=1e-6, most=_WIDEST_DEG)
        half_sizes = np.full(2, np.tan(np.radians(size_deg) / 2))
    if pixel_arcmin is None:
        step_rad = max(map_pixel_rad / 3, 2.01 * half_sizes.max() / _MOST_PIXELS**0.5)
    else:
        step_rad = np.radians(number(pixel_arcmin, "'pixel_arcmin'", "arcmin", least=1e-6, most=3600) / 60)
    width, height = (max(1, round(2 * half / step_rad)) for half in half_sizes)
    if width * height > _MOST_PIXELS:
        raise Refusal(
            f"{sky.source}: the image would have {width} by {height} pixels, over {_MOST_PIXELS} in all; "
            "raise 'pixel_arcmin' or lower 'size_deg'"
        )
    resample = _averaged if step_rad > 2 * map_pixel_rad else _sampled
    images = resample(base, pixels, np.array(list(planes.values())), axes, step_rad, (height, width))
    if np.isnan(images[0]).all():
        raise Refusal(f"{sky.source}: no solved pixel lies in the image; give 'centre_deg' in the {sky.frame} frame")
    cards = _tangent_cards(str(sky.frame), (lon_deg, lat_deg), np.degrees(step_rad), (height, width))
    return _hdus(sky, dict(zip(planes, images, strict=True)), cards)


def plate_carree(sky: SkyMap) -> fits.HDUList:
    """The whole sky, on a grid of longitude and latitude. Each pixel takes the value of the map's under its centre."""
    rows = min(8 * sky.nside, _MOST_ROWS)
    if rows < 4 * sky.nside:
        log.warning("%s: is finer than its flat image, which skips pixels; for a part, use skyloom cutout", sky.source)
    centres = (np.arange(2 * rows) + 0.5) * np.pi / rows
    lon_deg = 90.0 if sky.frame == "ecliptic" else 0.0  # there, ecliptic and equatorial north are the same way
    longitudes = (np.radians(lon_deg) + np.pi - centres) % (2 * np.pi)
    theta, phi = np.meshgrid(np.pi - centres[:rows], longitudes, indexing="ij")
    pixels, planes = _solved_planes(sky)
    places = positions_in(pixels, Healpix_Base(sky.nside, "RING").ang2pix(np.stack([theta, phi], axis=-1)))
    images = {name: np.append(values, 0 if name == "HITS" else np.nan)[places] for name, values in planes.items()}
    cards = _axis_cards(str(sky.frame), "CAR", (lon_deg, 0.0), 180 / rows, theta.shape)
    if sky.frame == "ecliptic":
        # astropy takes ecliptic axes for RA and Dec, so those are given first: the same grid about a tilted pole.
        centre_deg = _lon_lat_deg(*rotation_matrix("ecliptic", "equatorial") @ _axes(lon_deg, 0)[2])
        tilted = _axis_cards("equatorial", "CAR", centre_deg, 180 / rows, theta.shape) | {"RADESYS": "ICRS"}
        cards = tilted | {f"{key}A": value for key, value in cards.items()}
    return _hdus(sky, images, cards)


def write_image(path: Path, image: fits.HDUList) -> None:
    with open_output(path) as file:
        image.writeto(file)


def _solved_planes(sky: SkyMap) -> tuple[Array, dict[str, Array]]:
    """The solved pixels in rising order, and their values by the name of the HDU."""
    order = np.flatnonzero(sky.solved)[np.argsort(sky.pixels[sky.solved])]
    planes = dict(zip("IQU", sky.columns["values"][:, order], strict=False))
    if "hits" in sky.columns:
        planes["HITS"] = sky.columns["hits"][order]
    return sky.pixels[order].astype(np.int64), planes


def _checked_centre(centre_deg: Sequence[float]) -> tuple[float, float]:
    if not (hasattr(centre_deg, "__len__") and getattr(centre_deg, "ndim", 1) == 1 and len(centre_deg) == 2):
        raise Refusal(f"'centre_deg' is {centre_deg!r:.60}; give a longitude and a latitude")
    lon_deg = number(centre_deg[0], "the longitude of 'centre_deg'", "deg") % 360
    return lon_deg, number(centre_deg[1], "the latitude of 'centre_deg'", "deg", least=-90, most=90)


def _middle(sky: SkyMap, vectors: Array) -> tuple[float, float]:
    """The middle of the box around the patch, which is drawn on the plane about its mean direction."""
    axes = _axes(*_lon_lat_deg(*vectors.mean(axis=0)))
    places = _on_plane(sky, vectors, axes)
    return _lon_lat_deg(*(np.append((places.min(axis=0) + places.max(axis=0)) / 2, 1) @ axes))


def _lon_lat_deg(x: float, y: float, z: float) -> tuple[float, float]:
    return float(np.degrees(np.arctan2(y, x)) % 360), float(np.degrees(np.arctan2(z, np.hypot(x, y))))


def _axes(lon_deg: float, lat_deg: float) -> Array:
    """Unit vectors, as rows: the image's x (west, as the sky is seen from inside), its y (north), and its centre."""
    lon, lat = np.radians([lon_deg, lat_deg])
    centre = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    west = np.array([np.sin(lon), -np.cos(lon), 0])
    return np.array([west, np.cross(west, centre), centre])


def _on_plane(sky: SkyMap, vectors: Array, axes: Array) -> Array:
    local = vectors @ axes.T
    if local[:, 2].min() < np.cos(np.radians(_WIDEST_DEG / 2)):
        raise Refusal(
            f"{sky.source}: the map reaches over {_WIDEST_DEG // 2} degrees from the image's centre, too far for a "
            "flat image; choose a patch with --centre-deg LON LAT and --size-deg"
        )
    return local[:, :2] / local[:, 2:]


def _sampled(
    base: Healpix_Base, pixels: Array, planes: Array, axes: Array, step_rad: float, shape: tuple[int, int]
) -> Array:
    height, width = shape
    images = np.empty((len(planes), height * width))
    for start, stop in slabs(0, height * width, _SLAB_PIXELS):
        y, x = np.divmod(np.arange(start, stop), width)
        local = np.c_[(x - (width - 1) / 2) * step_rad, (y - (height - 1) / 2) * step_rad, np.ones(len(x))]
        wanted = base.vec2pix(local @ axes)
        places = np.searchsorted(pixels, wanted).clip(max=len(pixels) - 1)
        images[:, start:stop] = np.where(pixels[places] == wanted, planes[:, places], np.nan)
    return images.reshape(-1, *shape)


def _averaged(
    base: Healpix_Base, pixels: Array, planes: Array, axes: Array, step_rad: float, shape: tuple[int, int]
) -> Array:
    """Sampling with large pixels would step over small sources."""
    height, width = shape
    local = base.pix2vec(pixels) @ axes.T
    with np.errstate(divide="ignore", invalid="ignore"):
        x, y = np.floor(local[:, :2] / local[:, 2:] / step_rad + [width / 2, height / 2]).T
        inside = (local[:, 2] > 0) & (x >= 0) & (x < width) & (y >= 0) & (y < height)
        cells = (y * width + x)[inside].astype(int)
        counts = np.bincount(cells, minlength=height * width)
        means = np.array([np.bincount(cells, plane[inside], height * width) / counts for plane in planes])
    # Far from the centre the image's pixels shrink on the sky, and may hold no centre of the map's.
    return np.where(
        counts.reshape(shape) > 0, means.reshape(-1, *shape), _sampled(base, pixels, planes, axes, step_rad, shape)
    )


def _hdus(sky: SkyMap, images: dict[str, Array], cards: dict[str, Any]) -> fits.HDUList:
    hdus = fits.HDUList()
    for name, image in images.items():
        header = fits.Header({"EXTNAME": name} | cards)
        if name != "HITS" and sky.unit:
            header["BUNIT"] = escaped(sky.unit)
        if name != "HITS" and sky.beam_fwhm_arcmin:
            header.update(BMAJ=sky.beam_fwhm_arcmin / 60, BMIN=sky.beam_fwhm_arcmin / 60, BPA=0.0)
        if name in ("Q", "U"):
            header["POLCCONV"] = "COSMO"
        header["CREATOR"] = f"skyloom {__version__}"
        kind = fits.ImageHDU if hdus else fits.PrimaryHDU
        hdus.append(kind(np.nan_to_num(image) if name == "HITS" else image, header))
    return hdus


def _tangent_cards(
    frame: str, centre_deg: tuple[float, float], step_deg: float, shape: tuple[int, int]
) -> dict[str, Any]:
    cards = _axis_cards(frame, "TAN", centre_deg, step_deg, shape)
    cards["LONPOLE"] = 180.0  # the default, but for an image centred on the north pole
    if frame != "galactic":
        cards["RADESYS"] = "ICRS"
    if frame != "ecliptic":
        return cards
    # astropy takes ecliptic axes for RA and Dec, so those are given first, turned to match.
    turned = _axes(*centre_deg) @ rotation_matrix("ecliptic", "equatorial").T
    ra_dec_deg = _lon_lat_deg(*turned[2])
    matrix = _axes(*ra_dec_deg)[:2] @ turned[:2].T
    return (
        _tangent_cards("equatorial", ra_dec_deg, step_deg, shape)
        | {f"PC{i + 1}_{j + 1}": value for (i, j), value in np.ndenumerate(matrix)}
        | {f"{key}A": value for key, value in cards.items()}
    )


def _axis_cards(
    frame: str, projection: str, centre_deg: tuple[float, float], step_deg: float, shape: tuple[int, ...]
) -> dict[str, Any]:
    """FITS counts its axes from 1, and in the reverse of NumPy's order. Longitude rises to the left."""
    cards: dict[str, Any] = {}
    for axis, label in enumerate(_AXES[frame], 1):
        cards |= {f"CTYPE{axis}": f"{label}-{projection}", f"CUNIT{axis}": "deg", f"CRVAL{axis}": centre_deg[axis - 1]}
        cards |= {f"CRPIX{axis}": (shape[-axis] + 1) / 2, f"CDELT{axis}": -step_deg if axis == 1 else step_deg}
    return cards
