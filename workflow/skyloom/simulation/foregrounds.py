"""The dipole, and toy foregrounds that give a map-maker bright and sharp features to recover."""

import numpy as np
from ducc0 import sht

from skyloom.core.arrays import Array
from skyloom.core.frames import Angles, rotate, to_vectors
from skyloom.instrument.dipole import UK_PER_KMS, solar_velocity_kms
from skyloom.maps.pixels import ring_pixel_centres
from skyloom.simulation.seeds import generator
from skyloom.simulation.settings import Sky
from skyloom.spectra.harmonics import analyse, multipoles
from skyloom.spectra.windows import beam_window

_SYNCHROTRON_HEIGHT_DEG, _FREE_FREE_HEIGHT_DEG, _SYNCHROTRON_POLARISED = 10.0, 2.0, 0.1
_CLUSTER_CORE_RAD = np.radians(3 / 60)


def foreground_alm(settings: Sky, seed: int, frame: str, lmax: int, threads: int) -> Array:
    """T, E and B in uK, before the beam."""
    ell = multipoles(lmax)
    alm = np.zeros((3, len(ell)), complex)
    if settings.dipole or settings.synchrotron_uk or settings.free_free_uk:
        alm += analyse(_diffuse(settings, frame), lmax, threads=threads)
    if settings.clusters:
        # The transform of the profile (1 + r^2 / core^2)^(-3/2).
        profile = 2 * np.pi * _CLUSTER_CORE_RAD**2 * np.exp(-ell * _CLUSTER_CORE_RAD)
        alm[0] += settings.cluster_uk * profile * _points(settings.clusters, generator(seed, "clusters"), lmax)
    if settings.sources:
        peak = beam_window(settings.fwhm_arcmin, lmax)[0] @ (2 * np.arange(lmax + 1) + 1) / (4 * np.pi)
        alm[0] += settings.source_uk / peak * _points(settings.sources, generator(seed, "sources"), lmax)
    return alm


def _diffuse(settings: Sky, frame: str) -> Array:
    theta, phi = ring_pixel_centres(settings.nside)
    galactic = rotate(Angles(theta, phi, np.zeros_like(theta)), frame, "galactic")
    height_deg, inward = np.abs(90 - np.degrees(galactic.theta)), (2 + np.cos(galactic.phi)) / 3
    synchrotron = settings.synchrotron_uk * inward * np.exp(-height_deg / _SYNCHROTRON_HEIGHT_DEG)
    intensity = synchrotron + settings.free_free_uk * inward**2 * np.exp(-height_deg / _FREE_FREE_HEIGHT_DEG)
    if settings.dipole:
        intensity += UK_PER_KMS * solar_velocity_kms("galactic") @ to_vectors(galactic)[0]
    # Polarised across the Galactic plane: pure Q in that frame.
    polarised = _SYNCHROTRON_POLARISED * synchrotron * np.exp(-2j * np.asarray(galactic.psi))
    return np.array([intensity, polarised.real, polarised.imag])


def _points(count: int, random: np.random.Generator, lmax: int) -> Array:
    """Delta functions at random places, with Euclidean number counts above strength one."""
    places = np.stack([np.arccos(random.uniform(-1, 1, count)), random.uniform(0, 2 * np.pi, count)], axis=1)
    strengths = 1 + random.pareto(1.5, (1, count))
    return sht.adjoint_synthesis_general(map=strengths, loc=places, spin=0, lmax=lmax, epsilon=1e-9)[0]
