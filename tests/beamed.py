"""Skies seen through beams, by code that shares nothing with the product."""

import ducc0
import healpy as hp
import numpy as np
import skyloom as sl

# For each detector: its polariser from the scan, its major axis from the polariser, and its width over the mean.
FOCAL_PLANE = ((0, 10, 1.03), (90, -50, 0.97), (45, 25, 1.01), (135, 80, 0.99))


def random_sky(lmax, seed=0, polarised=True):
    """T, E and B with l(l+1) C_l / 2 pi of 3000, 30 and 3 uK^2."""
    ell, m = hp.Alm.getlm(lmax)
    draws = np.random.default_rng(seed).standard_normal((3, len(ell), 2)) @ [1, 1j]
    power = 2 * np.pi * np.array([[3000], [30 * polarised], [3 * polarised]]) * (ell > 1) / np.maximum(ell**2 + ell, 1)
    return np.where(m, draws / np.sqrt(2), draws.real) * np.sqrt(power)


def ellipse(fwhm_arcmin, axis_ratio=1.0, angle_deg=0.0, shift_deg=0.0):
    """A pattern in the beam's frame. One that is shifted along x has odd orders too."""

    def pattern(theta, phi):
        place = (theta * np.exp(1j * phi) - np.radians(shift_deg)) * np.exp(-1j * np.radians(angle_deg))
        squares = place.real**2 / axis_ratio + place.imag**2 * axis_ratio
        return 0.5 ** (4 * squares / np.radians(fwhm_arcmin / 60) ** 2)

    return pattern


def coefficients(pattern, lmax, mmax=10, turned_rad=0.0):
    """T, E and B of a co-polar beam whose polariser is turned from x."""
    theta, phi = ducc0.misc.GL_thetas(4 * lmax)[:, None], np.arange(64) * np.pi / 32
    weights = pattern(theta, phi) * ducc0.misc.GL_weights(4 * lmax, 64)[:, None]
    maps = np.array([1 + 0 * phi, np.cos(2 * (turned_rad - phi)), np.sin(2 * (turned_rad - phi))])[:, None] * weights
    options = {"lmax": lmax, "mmax": mmax, "geometry": "GL"}
    parts = [ducc0.sht.adjoint_synthesis_2d(map=part, spin=s, **options) for part, s in ((maps[:1], 0), (maps[1:], 2))]
    return np.vstack(parts) / weights.sum()


def convolved(alm, blm, theta, phi, psi, mmax=10):
    lmax = hp.Alm.getlmax(alm.shape[1])
    plan = ducc0.totalconvolve.Interpolator(alm, blm, False, lmax, mmax, npoints=len(psi), epsilon=1e-7, nthreads=1)
    return plan.interpol(np.c_[theta, phi % (2 * np.pi), psi % (2 * np.pi)])[0]


def round_window(blm, lmax):
    norm, order2 = np.sqrt(4 * np.pi / (2 * np.arange(lmax + 1) + 1)), blm[:, 2 * lmax - 1 : 3 * lmax]
    return np.array([blm[0, : lmax + 1].real, *[-(order2[1].real + order2[2].imag)] * 2]) * norm


def summed_over_pixels(alm, pattern, theta, phi, beam_psi, psi):
    """One sample, from the definition. The polariser is carried from the beam's centre along great circles."""
    grid = {"lmax": hp.Alm.getlmax(alm.shape[1]), "geometry": "GL", "ntheta": 64, "nphi": 128}
    maps = [ducc0.sht.synthesis_2d(alm=part, spin=spin, **grid) for part, spin in ((alm[:1], 0), (alm[1:], 2))]
    i, q, u = np.vstack(maps).reshape(3, -1)
    rotation = _about_z(phi) @ _about_y(theta) @ _about_z(beam_psi)
    down, around = np.repeat(ducc0.misc.GL_thetas(64), 128), np.tile(np.arange(128) * np.pi / 64, 64)
    places = hp.ang2vec(down, around)
    weights = pattern(*hp.vec2ang(places @ rotation)) * np.repeat(ducc0.misc.GL_weights(64, 128), 128)
    sight, wire = rotation[:, 2], (rotation @ _about_z(psi - beam_psi))[:, 0]
    carried = wire - (places @ wire / (1 + places @ sight))[:, None] * (places + sight)
    east = np.c_[-np.sin(around), np.cos(around), 0 * around]
    angle = np.arctan2(np.sum(carried * east, 1), np.sum(carried * np.cross(east, places), 1))
    return weights @ (i + q * np.cos(2 * angle) + u * np.sin(2 * angle)) / weights.sum()


def _about_z(a):
    return np.array([[np.cos(a), -np.sin(a), 0], [np.sin(a), np.cos(a), 0], [0, 0, 1]])


def _about_y(a):
    return np.array([[np.cos(a), 0, np.sin(a)], [0, 1, 0], [-np.sin(a), 0, np.cos(a)]])


def spinning(nside):
    """theta, phi and the heading of a scan with 100 nside^2 samples."""
    count = 100 * nside**2
    year, phase = 2 * np.pi * np.arange(count + 1) / np.c_[[count, 12.5 * nside + 0.3]]
    axis, east = hp.ang2vec(np.pi / 2 + 0.15 * np.sin(2 * year), year), np.c_[-np.sin(year), np.cos(year), 0 * year]
    theta, phi = hp.vec2ang(0.1 * axis + np.cos(phase)[:, None] * east + np.sin(phase)[:, None] * np.cross(axis, east))
    step, east = np.diff(hp.ang2vec(theta, phi), axis=0), np.c_[-np.sin(phi), np.cos(phi), 0 * phi][:-1]
    south = np.cross(east, hp.ang2vec(theta, phi)[:-1])
    return theta[:-1], phi[:-1], np.arctan2(np.sum(step * east, 1), np.sum(step * south, 1))


def survey(nside=8, detectors=4, axis_ratio=1.3, shift_deg=0.0, plate=False, **sky):
    """Noiseless chunks as dicts of their fields, the map under the mean round beam, and each beam's b_lm."""
    lmax, (theta, phi, heading) = 4 * nside, spinning(nside)
    alm, chunks, blms = random_sky(lmax, **sky), [], []
    for number, (polariser_deg, angle_deg, width) in enumerate(FOCAL_PLANE[:detectors]):
        shape = {
            "fwhm_arcmin": 3 * width * hp.nside2resol(nside, True),
            "axis_ratio": axis_ratio,
            "angle_deg": angle_deg,
        }
        pattern, psi = ellipse(**shape, shift_deg=shift_deg), heading + np.radians(polariser_deg)
        blms.append(coefficients(pattern, lmax))
        fields = {"signal": convolved(alm, blms[-1], theta, phi, psi), "psi": psi}
        if plate:
            turned = 0.83 * np.arange(len(psi))
            only_i, along, across = (
                convolved(alm * np.c_[rows], coefficients(pattern, lmax, turned_rad=angle), theta, phi, psi)
                for rows, angle in (([1, 0, 0], 0), ([0, 1, 1], 0), ([0, 1, 1], np.pi / 4))
            )
            signal = only_i + along * np.cos(2 * turned) + across * np.sin(2 * turned)
            fields = {"signal": signal, "psi": psi + turned, "plate_psi": turned}
        noise = sl.NoiseModel(net=10, knee_hz=0.15 / nside, alpha=-1.5, f_min_hz=1e-5)
        fields |= {"theta": theta, "phi": phi, "sample_rate_hz": 1.0, "noise": noise, "beam": sl.Beam(**shape)}
        chunks.append(fields | {"detector": f"d{number}"})
    window = np.mean([round_window(blm, lmax) for blm in blms], axis=0)
    return chunks, hp.alm2map(alm * window[:, hp.Alm.getlm(lmax)[0]], nside), blms


def errors(values, truth, where=slice(None)):
    """The rms in I, about its mean, and in Q and U."""
    difference = (values - truth[: len(values)])[:, where]
    return difference[0].std(), np.sqrt(np.mean(difference[1:] ** 2)) if len(values) == 3 else 0.0


def interior(seen, rings=2):
    neighbours = hp.get_all_neighbours(hp.get_nside(seen), np.arange(len(seen)))
    for _ in range(rings):
        seen = seen & np.all(seen[neighbours] | (neighbours < 0), axis=0)
    return seen
