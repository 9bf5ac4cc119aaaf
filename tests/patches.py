"""A small patch under crossed rasters, with a sky of plane waves and sources that is smooth within pixels."""

import healpy as hp
import numpy as np
import skyloom as sl
from support import red_noise

NSIDE, SIDE = 256, 32  # the patch is this many pixels wide
STEEP = {"net": 10.0, "knee_hz": 0.05, "alpha": -3.0, "f_min_hz": 1e-4}  # the knee is a wave of six pixels
WHITE = {"net": 10.0, "knee_hz": 1e-9, "alpha": -1.0, "f_min_hz": 1e-4}


def raster(rows=106, centre=(1.1, 2.3)):
    """Two scans at right angles, 3.3 samples a pixel: their x and y in pixels, and their angles."""
    t = np.arange(rows * 106)
    sweep, drift = SIDE * (np.abs(t / 106.3 % 2 - 1) - 0.5), SIDE * (t / len(t) - 0.5)
    middle = hp.ang2vec(*centre)
    east = np.array([-np.sin(centre[1]), np.cos(centre[1]), 0])
    axes = hp.nside2resol(NSIDE) * np.array([east, np.cross(middle, east)])
    return [(x, y, *hp.vec2ang(middle + np.c_[x, y] @ axes)) for x, y in ((sweep, drift), (drift, sweep))]


def waves(seed=0, rms=100.0):
    """A red field under a beam of 2.5 pixels, as a function of x and y."""
    rng = np.random.default_rng(seed)
    k = np.exp(rng.uniform(np.log(0.1), np.log(3), 150)) * np.exp(2j * np.pi * rng.random(150))
    amplitude, phase = np.exp(-0.5 * (1.06 * np.abs(k)) ** 2), 2 * np.pi * rng.random(150)
    amplitude *= rms / np.sqrt(amplitude @ amplitude / 2)
    return lambda x, y: np.cos(np.outer(x, k.real) + np.outer(y, k.imag) + phase) @ amplitude


def source(peak, at=(1.3, -2.6), fwhm_pixels=2.5):
    return lambda x, y: peak * np.exp(-4 * np.log(2) * ((x - at[0]) ** 2 + (y - at[1]) ** 2) / fwhm_pixels**2)


def observed(*skies, law=STEEP, noise=1.0, known=True, seed=0, **fields):
    """The stream at 1 Hz, and the mean of its noiseless samples in each RING pixel."""
    rng, chunks, sums = np.random.default_rng(seed), [], 0
    for number, (x, y, theta, phi) in enumerate(raster()):
        sky, pixels = sum((part(x, y) for part in skies), 0 * x), hp.ang2pix(NSIDE, theta, phi)
        sums = sums + np.array([np.bincount(pixels, weights, 12 * NSIDE**2) for weights in (sky, None)])
        own = {"signal": sky + noise * red_noise(rng, len(x), 1, **law), "theta": theta, "phi": phi}
        own |= {"detector": f"d{number}", "noise": sl.NoiseModel(**law) if known else None}
        chunks.append(sl.Chunk(sample_rate_hz=1, **own | fields))
    return sl.Stream(chunks=chunks, frame="ecliptic", unit="uK"), sums[0] / np.where(sums[1], sums[1], np.nan)


def mapped(stream, **settings):
    """With the noise estimated, if the stream has no model."""
    settings = sl.MapSettings(**{"nside": NSIDE} | settings)
    if stream.chunks[0].noise is None:
        stream = sl.estimate_noise(stream, settings, threads=1).apply(stream)
    return sl.make_map(stream, settings, threads=1)


def errors(result, truth):
    """In the solved pixels, less their mean."""
    sky = result.sky
    difference = sky.columns["values"][0, sky.solved] - truth[sky.pixels[sky.solved]]
    return difference - difference.mean()
