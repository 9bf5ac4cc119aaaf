"""A beam's harmonic coefficients, and the windows of its round part.

An array of ``modes`` has the shape (3, orders, lmax + 1), and holds healpy's T, E and B coefficients b_lk of the maps
(B, B cos 2phi, -B sin 2phi), for k from 0, times sqrt(4 pi / (2l + 1)). B has unit integral, so modes[0, 0, 0] is 1.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
from ducc0 import misc, sht

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, reading
from skyloom.core.opened import OpenedFile
from skyloom.instrument.beams import Beam

_WHAT = "a HEALPix FITS file of b_lm"
_SIGMAS_A_FWHM = np.sqrt(8 * np.log(2))
_REACH_SIGMAS = 7.5  # a Gaussian is below 1e-12 beyond this
_ORDERS_A_RATIO = 24  # the orders above 24 (ratio - 1) + 8 are below 1e-6
_MOST_ORDERS, _MOST_MULTIPOLE = 128, 1 << 16
_POLARISED_GAINS = 0.6, 1.1  # the conventions that differ from ours give 1/2, sqrt 2, 2 or -1


def beam_modes(beam: Beam, lmax: int) -> Array:
    """The array may be a cached one, so do not write to it."""
    return _of_gaussian(beam, lmax) if beam.file is None else _of_file(Path(beam.file), lmax)


def round_window(modes: Array) -> Array:
    """What the beam, averaged about its axis, does to each multipole. Rows are temperature and polarisation."""
    window = np.array([modes[0, 0].real, -(modes[1, 2].real + modes[2, 2].imag)])
    window[1, :2] = window[0, :2]  # polarisation has no such multipoles
    return window


def mean_window(detectors: Sequence[Sequence[Beam]], lmax: int) -> Array:
    """Each detector counts alike, with the mean of its beams if it has several."""
    windows = {beam: round_window(beam_modes(beam, lmax)) for beam in {beam for own in detectors for beam in own}}
    return np.mean([np.mean([windows[beam] for beam in own], axis=0) for own in detectors], axis=0)


@lru_cache(maxsize=32)
def _of_gaussian(beam: Beam, lmax: int) -> Array:
    sigma_rad, ratio = np.radians((beam.fwhm_arcmin or 0) / 60) / _SIGMAS_A_FWHM, beam.axis_ratio

    def pattern(theta: Array, phi: Array) -> Array:
        from_major = phi - np.radians(beam.angle_deg)
        stretch = np.cos(from_major) ** 2 / ratio + np.sin(from_major) ** 2 * ratio
        return np.exp(-0.5 * (theta[:, None] / sigma_rad) ** 2 * stretch)

    reach_rad = min(np.pi, _REACH_SIGMAS * sigma_rad * ratio**0.5)
    return _copolar(pattern, reach_rad, lmax, 2 if ratio == 1 else 8 + int(_ORDERS_A_RATIO * (ratio - 1)))


def _copolar(pattern: Callable[[Array, Array], Array], reach_rad: float, lmax: int, kmax: int) -> Array:
    """For a ``pattern`` on rings theta and longitudes phi, polarised along x throughout (Ludwig's third definition)."""
    top = max(lmax, 2)  # a transform of spin 2 needs as much
    kmax = min(kmax, top)
    rings, around = 64 + int(top * reach_rad), 64 + 4 * kmax
    # Gauss-Legendre quadrature in theta itself, over the beam's reach alone.
    theta = reach_rad * (1 - np.cos(misc.GL_thetas(rings))) / 2
    phi = 2 * np.pi * np.arange(around) / around
    weighted = pattern(theta, phi) * (misc.GL_weights(rings, 1) * np.sin(theta))[:, None]
    weighted /= weighted.sum()
    grid = even_rings(theta, around)
    parts = {0: [weighted], 2: [weighted * np.cos(2 * phi), -weighted * np.sin(2 * phi)]}
    packed = np.concatenate(
        [
            sht.adjoint_synthesis(map=np.reshape(maps, (len(maps), -1)), spin=spin, lmax=top, mmax=kmax, **grid)
            for spin, maps in parts.items()
        ]
    )
    modes = np.zeros((3, kmax + 1, top + 1), complex)
    modes[:, _exist(modes)] = packed
    return (modes * _norms(top))[..., : lmax + 1]


def _in_healpy_order(modes: Array) -> Array:
    """The plain b_lk, with mmax as high as the orders go."""
    return (modes / _norms(modes.shape[-1] - 1))[:, _exist(modes)]


def _exist(modes: Array) -> Array:
    """Where k <= l. As an index it gives healpy's order: all l of k = 0, then of k = 1, and so on."""
    return np.arange(modes.shape[1])[:, None] <= np.arange(modes.shape[2])


def _norms(lmax: int) -> Array:
    return np.sqrt(4 * np.pi / (2 * np.arange(lmax + 1) + 1))


def _of_file(path: Path, lmax: int) -> Array:
    """Zero beyond the file's own highest multipole."""
    with reading(path, _WHAT):
        stored = _stored(OpenedFile.at(path))[..., : lmax + 1]
    return np.pad(stored, [(0, 0), (0, 0), (0, lmax + 1 - stored.shape[2])])


@lru_cache(maxsize=32)
def _stored(file: OpenedFile) -> Array:
    """The modes up to the file's own highest multipole."""
    from skyloom.core.fits_tables import fits_tables  # astropy is slow to import

    path, parts = file.path, []
    for table in fits_tables(path, _WHAT):
        columns = list(table.columns.values())
        if len(columns) < 3 or "index" not in columns[0].name.lower():
            raise Refusal(f"{path}: HDU {table.name} has not the columns index, real and imag; give {_WHAT}")
        index, real, imaginary = (np.ravel(column[:]).astype(float) for column in columns[:3])
        if not (index.size and 1 <= index.min() <= index.max() <= _MOST_MULTIPOLE**2 and np.all(index % 1 == 0)):
            raise Refusal(f"{path}: column 'index' is empty or out of range; give l^2 + l + m + 1")
        ell = np.sqrt(index - 1).astype(int)  # HEALPix's index is l^2 + l + m + 1
        order = index.astype(int) - ell * (ell + 1) - 1
        if order.min() < 0 or not np.isfinite(real + imaginary).all():
            raise Refusal(f"{path}: holds a negative m, or a value that is not finite; write it with healpy.write_alm")
        kept = order <= _MOST_ORDERS
        parts.append((order[kept], ell[kept], (real + 1j * imaginary * (order > 0))[kept]))
        if np.abs(real + 1j * imaginary)[~kept].max(initial=0) > 1e-5 * np.abs(real).max():
            raise Refusal(f"{path}: has power above m = {_MOST_ORDERS}; centre the beam on the north pole")
    if len(parts) not in (1, 3):
        raise Refusal(f"{path}: holds {len(parts)} tables; give {_WHAT} with T alone, or T, E and B")
    kmax, lmax = (max(2, *(part[axis].max(initial=0) for part in parts)) for axis in (0, 1))
    modes = np.zeros((3, kmax + 1, lmax + 1), complex)
    for component, (order, ell, values) in enumerate(parts):
        modes[component, order, ell] = values
    modes *= _norms(lmax)
    if not modes[0, 0, 0].real > 0:
        raise Refusal(f"{path}: b_00 is {modes[0, 0, 0].real:.3g}; give a beam whose integral is above zero")
    modes /= modes[0, 0, 0].real
    if not modes[1:].any():
        return _with_copolar_part(modes[0])
    temperature, polarisation = round_window(modes)[:, 2]
    if not _POLARISED_GAINS[0] * temperature <= polarisation <= _POLARISED_GAINS[1] * temperature:
        raise Refusal(
            f"{path}: its E and B pass {polarisation / temperature:.3g} of the polarisation, where 1 is expected; "
            "put the polariser along x and scale them so that b^E_l2 = -b^T_l0 / 2, or give T alone"
        )
    return modes


def _with_copolar_part(intensity: Array) -> Array:
    """T, E and B from T alone. Polarisation along x shifts each order by two."""
    kmax, lmax = len(intensity) - 1, intensity.shape[1] - 1
    return _copolar(lambda theta, phi: pattern_on_rings(intensity, theta, len(phi)), np.pi, lmax, kmax + 2)


def pattern_on_rings(intensity: Array, theta: Array, around: int) -> Array:
    """The beam with these modes of T, at equally spaced longitudes from 0."""
    sizes = {"lmax": intensity.shape[1] - 1, "mmax": len(intensity) - 1}
    pattern = sht.synthesis(alm=_in_healpy_order(intensity[None]), spin=0, **sizes, **even_rings(theta, around))
    return pattern.reshape(len(theta), around)


def even_rings(theta: Array, around: int) -> dict[str, Array]:
    """Rings with the same longitudes, as ducc0 describes them."""
    starts = np.arange(len(theta), dtype=np.uint64) * np.uint64(around)
    return {"theta": theta, "phi0": 0 * theta, "nphi": np.full(len(theta), around, np.uint64), "ringstart": starts}
