"""A year of a spinning scan, with drifting gains or with a lag. Nothing here is computed by the product."""

from dataclasses import dataclass

import healpy as hp
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal
import scipy.sparse
import skyloom as sl
from support import power, red_noise

SOLAR_KMS = 369.82 * np.array(hp.Rotator(coord="GE")(hp.ang2vec(264.021, 48.253, lonlat=True)))


def dipole_uk(sight, velocity_kms):
    """The Doppler shift of a black body."""
    beta = velocity_kms / 299792.458
    gamma = (1 - np.sum(beta**2, axis=-1)) ** -0.5
    return 2.7255e6 * (1 / (gamma * (1 - np.sum(sight * beta, axis=-1))) - 1)


def spinning(time, turn, year):
    """The line of sight and the scan's direction, 85 degrees from an axis that wobbles about the anti-Sun direction."""
    orbit, phase = 2 * np.pi * time / year, 2 * np.pi * time / turn
    axis = hp.ang2vec(np.pi / 2 - 0.13 * np.sin(2 * orbit), orbit + 0.13 * np.cos(2 * orbit))
    west = np.cross(axis, [0, 0, 1])
    west /= np.linalg.norm(west, axis=1, keepdims=True)
    north, (cos, sin) = np.cross(west, axis), (np.cos(phase)[:, None], np.sin(phase)[:, None])
    return 0.087 * axis + np.sqrt(1 - 0.087**2) * (cos * north + sin * west), cos * west - sin * north


def smooth_sky(rng, nside, direction):
    """A field of 60 uK rms as a sum of plane waves, with equal power in each octave up to a beam of three pixels."""
    waves = rng.standard_normal((3, 100)) * (0.55 / hp.nside2resol(nside)) / 10 ** rng.random(100)
    return 60 * np.sqrt(2 / 100) * np.cos(direction @ waves + rng.uniform(0, 7, 100)).sum(axis=1)


@dataclass
class Year:
    """8 nside periods at 1 Hz. One detector sees I; more see I, Q and U, at steps of 45 degrees."""

    nside: int = 8
    detectors: int = 1
    smooth: bool = False
    net: float = 10.0
    knee_turns: float = 1.0
    alpha: float = -1.5
    turns: int = 2

    def __post_init__(self):
        rng, periods, turn = np.random.default_rng(5), 8 * self.nside, 25 * self.nside // 2
        time = np.arange(self.turns * turn * periods)
        self.period, self.stokes = time // (self.turns * turn), "I" if self.detectors == 1 else "IQU"
        self.law = {"net": self.net, "knee_hz": self.knee_turns / turn, "alpha": self.alpha, "f_min_hz": 1e-5}
        self.sight, along = spinning(time, turn + 0.137, len(time))
        self.theta, self.phi = hp.vec2ang(self.sight)
        heading = np.arctan2(np.cross(self.sight, along)[:, 2], -along[:, 2])
        self.psi = heading + np.pi / 4 * np.arange(self.detectors)[:, None]
        orbit = 2 * np.pi * time / len(time)
        self.velocity_kms = 29.78 * np.c_[-np.sin(orbit), np.cos(orbit), 0 * orbit]
        self.dipole = dipole_uk(self.sight, SOLAR_KMS + self.velocity_kms)
        self.pixels = hp.ang2pix(self.nside, self.theta, self.phi)
        seen = self.sight if self.smooth else np.transpose(hp.pix2vec(self.nside, self.pixels))
        band = 800 * (1.5 + seen[:, 0]) * np.exp(-((seen @ [0.5, 0, 0.866] / 0.25) ** 2))  # it has a dipole of its own
        self.sky = (smooth_sky(rng, self.nside, seen) + band)[None]
        if self.detectors > 1:
            q, u = (0.1 * smooth_sky(rng, self.nside, seen) for _ in "QU")
            self.sky = self.sky + q * np.cos(2 * self.psi) + u * np.sin(2 * self.psi)
        drift = np.sin(np.linspace(0, 9, periods) + rng.uniform(0, 7, (self.detectors, 1)))
        self.gains = 1.01 + 0.02 * drift + 0.003 * rng.standard_normal(drift.shape)
        self.signal = self.gains[:, self.period] * (self.sky + self.dipole)
        self.settings = sl.MapSettings(nside=self.nside, stokes=self.stokes)

    def noisy(self, seed):
        rng = np.random.default_rng(seed)
        return self.signal + [red_noise(rng, len(self.period), 1.0, **self.law) for _ in self.signal]

    def stream(self, signal=None, unit="uK", **changes):
        shared = {name: getattr(self, name) for name in ("theta", "phi", "period", "velocity_kms")}
        shared |= {"sample_rate_hz": 1.0, "noise": sl.NoiseModel(**self.law)} | changes
        rows = enumerate(self.signal if signal is None else signal)
        chunks = [sl.Chunk(signal=row, psi=self.psi[n], detector=f"d{n}", **shared) for n, row in rows]
        return sl.Stream(chunks=chunks, frame="ecliptic", unit=unit)

    def bound(self):
        """The gains' covariance from the dense Fisher matrix, with the map and the solar dipole unknown."""
        count, samples = self.gains.size, np.arange(len(self.period))
        weights = 1 / power(samples / (2 * len(samples)), **self.law) * (samples > 0)

        def spread(values, columns, width):
            return scipy.sparse.csc_array((values, (samples, columns)), (len(samples), width))

        fisher = 0
        for n, (gain, psi) in enumerate(zip(self.gains[:, self.period], self.psi, strict=True)):
            responses = [1, np.cos(2 * psi), np.sin(2 * psi)][: len(self.stokes)]
            parts = [spread(self.sky[n] + self.dipole, self.period + n * self.gains.shape[1], count)]
            parts += [spread(gain * response, self.pixels, 12 * self.nside**2) for response in responses]
            jacobian = scipy.sparse.hstack([*parts, gain[:, None] * self.sight]).tocsc()
            blocks = (jacobian[:, first : first + 128].T.toarray() for first in range(0, jacobian.shape[1], 128))
            fisher += np.vstack([scipy.fft.idct(scipy.fft.dct(block) * weights) @ jacobian for block in blocks])
        scale = (np.diag(fisher) + 1e-9) ** -0.5
        scaled = scale[:, None] * fisher * scale + 1e-9 * np.eye(len(fisher))
        inverse = scipy.linalg.cho_solve(scipy.linalg.cho_factor(scaled), np.eye(len(fisher), count))[:count]
        return scale[:count, None] * inverse * scale[:count]


def through_a_pole(fine, tau, steps):
    """Solve tau y' = x - y for an x that is straight between ``steps`` points a sample, and keep the samples."""
    system = scipy.signal.cont2discrete(([1], [tau * steps, 1]), 1, "foh")
    return scipy.signal.lfilter(system[0][0], system[1], fine - fine[0])[::steps] + fine[0]


class Lagging:
    """One detector at 1 Hz with a time constant of ``tau`` samples, on a smooth sky. A pixel is crossed in 2."""

    def __init__(self, nside=8, tau=2.0, flagged=0.0, periods=None):
        rng, turn, steps, lead = np.random.default_rng(2), 25 * nside // 2, 8, 100
        count = turn * (periods or 16 * nside)
        sight = spinning(np.arange(-lead * steps, count * steps) / steps, turn + 0.137, count)[0]
        fine = np.concatenate([smooth_sky(np.random.default_rng(1), nside, part) for part in np.array_split(sight, 40)])
        self.signal, self.instant = through_a_pole(fine, tau, steps)[lead:], fine[::steps][lead:]
        self.theta, self.phi = hp.vec2ang(sight[::steps][lead:])
        self.flags = np.repeat(rng.random(count // 8) < flagged, 8)
        self.law = {"net": 10.0, "knee_hz": 2 / turn, "alpha": -1.5, "f_min_hz": 1e-5}
        self.noise, self.tau, self.settings = red_noise(rng, count, 1.0, **self.law), tau, sl.MapSettings(nside=nside)

    def stream(self, signal, **changes):
        fields = {"theta": self.theta, "phi": self.phi, "flags": self.flags, "time_constant_s": self.tau}
        fields |= {"sample_rate_hz": 1.0, "noise": sl.NoiseModel(**self.law)} | changes
        chunk = sl.Chunk(signal=np.where(self.flags, np.nan, signal), **fields)
        return sl.Stream(chunks=[chunk], frame="ecliptic", unit="uK")

    def error(self, values):
        """The rms difference of a map from the instant signal's mean over each pixel's good samples."""
        pixels = hp.ang2pix(self.settings.nside, self.theta, self.phi)[~self.flags]
        hits, sums = (np.bincount(pixels, weights, len(values)) for weights in (None, self.instant[~self.flags]))
        return np.std(values[hits > 0] - sums[hits > 0] / hits[hits > 0])


def table(values):
    """Gains or errors as one array, with a row for each detector."""
    return np.array(list(values.values()), float)
