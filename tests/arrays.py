"""A small focal plane under shared noise, and its optimal map by dense algebra."""

import healpy as hp
import numpy as np
import scipy.linalg
import skyloom as sl
from patches import waves
from skyloom.instrument.noise import Mode, Share
from support import power

NSIDE, RATE_HZ, F_MIN_HZ = 128, 10.0, 2e-3
MODES = [(1.0, -2.6), (0.4, -2.0)]  # the frequency at which each is 1, and its slope


class Array:
    """Pairs of detectors on a ring, swept over a patch of 16 pixels at another angle in each chunk."""

    def __init__(self, seed, detectors=8, chunks=3, samples=3000, modes=2, stokes="I", smooth=False, sky_rms=5.0):
        self.rng = rng = np.random.default_rng(seed)
        self.stokes, self.laws = (
            stokes,
            [
                {"net": rng.uniform(0.8, 1.3), "knee_hz": rng.uniform(0.02, 0.08), "alpha": -1.2, "f_min_hz": F_MIN_HZ}
                for _ in range(detectors)
            ],
        )
        place = 2.5 * np.exp(4j * np.pi * (np.arange(detectors) // 2) / detectors)
        self.couplings = np.c_[1 + 0.15 * rng.standard_normal(detectors), place.real / 2][:, :modes]
        theta, phi = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2))
        near, size = (np.abs(theta - np.pi / 2) < 0.2) & (np.abs(phi - 1) < 0.2), hp.nside2resol(NSIDE)
        fields = [waves(seed + number, sky_rms) for number in range(len(stokes))]
        self.sky = np.zeros((len(stokes), len(theta)))
        self.sky[:, near] = [field((phi[near] - 1) / size, (theta[near] - np.pi / 2) / size) for field in fields]
        t, self.scans = np.arange(samples), []
        for number in range(chunks):
            track = 16 * (np.abs(t / 61.7 % 2 - 1) - 0.5 + 1j * (t / samples - 0.5))
            z = (track + place[:, None]) * np.exp(1.1j * number)
            psi = (np.pi / 2 * np.arange(detectors) + np.pi / 4 * (np.arange(detectors) // 2))[:, None] + number + 0 * t
            scan = {"theta": np.pi / 2 + size * z.imag, "phi": 1 + size * z.real, "psi": psi}
            response = np.array([psi**0, np.cos(2 * psi), np.sin(2 * psi)][: len(stokes)])
            pixels = hp.ang2pix(NSIDE, scan["theta"], scan["phi"])
            values = (
                [f(z.real.ravel(), z.imag.ravel()).reshape(z.shape) for f in fields] if smooth else self.sky[:, pixels]
            )
            amplitude = np.sqrt(RATE_HZ * self.spectra(np.fft.rfftfreq(4 * samples, 1 / RATE_HZ)))
            drawn = np.fft.irfft(amplitude * np.fft.rfft(rng.standard_normal((len(amplitude), 4 * samples))))[
                :, :samples
            ]
            scan |= {"sky": np.sum(response * values, axis=0), "own": drawn[:detectors], "modes": drawn[detectors:]}
            self.scans.append(scan | {"pixels": pixels, "response": response, "flags": np.zeros(z.shape, bool)})

    def spectra(self, frequency_hz):
        """Each detector's own, then each mode's."""
        shared = [
            (np.maximum(frequency_hz, F_MIN_HZ) / knee) ** alpha for knee, alpha in MODES[: self.couplings.shape[1]]
        ]
        return np.array([power(frequency_hz, **law) for law in self.laws] + shared)

    def flag(self):
        """Turnarounds in all detectors, and short runs in each."""
        for scan in self.scans:
            scan["flags"] |= np.arange(scan["flags"].shape[1]) % 61.7 < 6
            scan["flags"] |= np.repeat(self.rng.random(scan["flags"][:, ::10].shape) < 0.04, 10, axis=1)
        return self

    def signal(self, scan):
        return scan["sky"] + scan["own"] + self.couplings @ scan["modes"]

    def stream(self, known=True, signal=None):
        modes = [
            Mode(number, ((F_MIN_HZ, (F_MIN_HZ / knee) ** alpha), (100.0, (100 / knee) ** alpha)))
            for number, (knee, alpha) in enumerate(MODES)
        ]
        chunks = []
        for number, scan in enumerate(self.scans):
            for row, values in enumerate((signal or self.signal)(scan)):
                model = sl.NoiseModel(**self.laws[row], shared=tuple(map(Share, modes, self.couplings[row])))
                columns = {name: scan[name][row] for name in ("theta", "phi", "psi", "flags")}
                names = {"detector": f"d{row}", "name": str(number), "start_s": 1e4 * number}
                chunks.append(
                    sl.Chunk(signal=values, sample_rate_hz=RATE_HZ, noise=model if known else None, **columns | names)
                )
        return sl.Stream(chunks=chunks, frame="equatorial", unit="uK")

    def settings(self, **others):
        return sl.MapSettings(nside=NSIDE, stokes=self.stokes, **others)

    def mapped(self, stream=None, **settings):
        return sl.make_map(stream or self.stream(), self.settings(**settings), threads=1)

    def estimated(self, stream=None, **options):
        """The estimate, and the map that it gives."""
        stream = stream or self.stream(known=False)
        estimate = sl.estimate_noise(stream, self.settings(), threads=1, **options)
        return estimate, self.mapped(estimate.apply(stream))

    def deep(self, values):
        """Of a map or a result, the well observed pixels, less the mean intensity."""
        hits = sum(np.bincount(scan["pixels"][~scan["flags"]], minlength=12 * NSIDE**2) for scan in self.scans)
        values = np.array(np.atleast_2d(values.sky.values if isinstance(values, sl.MapResult) else values), float)
        values = values[:, hits > np.median(hits[hits > 0])]
        values[0] -= values[0].mean()
        return values

    def excess(self, found, best):
        """The share by which the first map is noisier than the optimal one."""
        found, best, sky = map(self.deep, (found, best, self.sky))
        return np.sqrt(1 + np.mean((found - best) ** 2) / np.mean((best - sky) ** 2)) - 1

    def dense_map(self):
        """The full covariance of all samples, less the flagged rows, and an offset for each detector and chunk."""
        detectors, samples = self.scans[0]["flags"].shape
        lags = np.fft.irfft(RATE_HZ * self.spectra(np.fft.rfftfreq(1 << 17, 1 / RATE_HZ)))[:, :samples]
        mixing = np.c_[np.eye(detectors), self.couplings].T
        covariance = sum(np.kron(np.outer(v, v), scipy.linalg.toeplitz(c)) for v, c in zip(mixing, lags, strict=True))
        seen, total = np.unique([scan["pixels"] for scan in self.scans]), 0
        for scan in self.scans:
            good, hit = ~scan["flags"].ravel(), scan["pixels"].reshape(-1, 1) == seen
            design = np.hstack(
                [*(hit * part.reshape(-1, 1) for part in scan["response"]), self.signal(scan).reshape(-1, 1)]
            )
            both = np.c_[np.repeat(np.eye(detectors), samples, axis=0), design][good]
            white = scipy.linalg.solve_triangular(np.linalg.cholesky(covariance[np.ix_(good, good)]), both, lower=True)
            offsets = np.linalg.qr(white[:, :detectors])[0]
            white = white[:, detectors:] - offsets @ (offsets.T @ white[:, detectors:])
            total = total + white.T @ white
        best = np.zeros_like(self.sky)
        best[:, seen] = (np.linalg.pinv(total[:-1, :-1], 1e-11, hermitian=True) @ total[:-1, -1]).reshape(len(best), -1)
        return best
