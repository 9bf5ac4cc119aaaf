"""furax's Toeplitz operator and CG on one-hour chunks. VARIANT is bands, method and FFT size (0: its own), such as
2048/parallel/0. With --estimate, its own law is first fitted to the periodogram of the data.
"""

import healpy as hp
import jax
import jax.numpy as jnp
import numpy as np
from furax import AbstractLinearOperator, SymmetricBandToeplitzOperator
from furax.linalg import cg
from shared import ESTIMATES_NOISE, HOUR, NSIDE, STOKES, TOLERANCE, VARIANT, read, write

jax.config.update("jax_enable_x64", True)
data, law = read()
count, (bands, method, fft_size) = 12 * NSIDE**2, VARIANT.split("/")
pixels = jnp.asarray(hp.ang2pix(NSIDE, data.pop("theta"), data.pop("phi"), nest=True).reshape(-1, HOUR), jnp.int32)
signal = jnp.asarray(data.pop("signal").reshape(-1, HOUR))
weights = jnp.ones((1, 1, 1))
if STOKES == "IQU":
    twice = 2 * data.pop("psi").reshape(-1, HOUR)
    weights = jnp.stack([jnp.ones(twice.shape), jnp.cos(twice), jnp.sin(twice)], axis=-1)
frequency = np.maximum(np.fft.rfftfreq(HOUR, 1 / law["sample_rate_hz"]), law["f_min_hz"])
power = 1 + (frequency / law["knee_hz"]) ** law["alpha"]
if ESTIMATES_NOISE:
    from furax.mapmaking.noise import AtmosphericNoiseModel

    rate_hz = jnp.asarray(law["sample_rate_hz"])
    hz, measured = jax.scipy.signal.welch(signal, float(rate_hz), nperseg=4 * int(bands), noverlap=0)
    fitted = AtmosphericNoiseModel.fit_psd_model(hz, measured.mean(axis=0)[None], rate_hz, jnp.asarray(0.0))
    power = np.asarray(fitted.psd(frequency)[0] / fitted.sigma**2)
taps = np.fft.irfft(1 / power)[: int(bands)]
structure = jax.ShapeDtypeStruct((count, len(STOKES)), jnp.float64)
inverse_noise = SymmetricBandToeplitzOperator(
    jnp.asarray(taps),
    in_structure=jax.ShapeDtypeStruct(signal.shape, signal.dtype),
    method=f"overlap_save_{method}",
    fft_size=int(fft_size) or None,
)


class Sigma(AbstractLinearOperator):
    pixels: jax.Array
    weights: jax.Array
    noise: AbstractLinearOperator

    def project(self, samples):
        return jnp.zeros(structure.shape).at[self.pixels].add(self.noise(samples)[..., None] * self.weights)

    def mv(self, x):
        return self.project((x[self.pixels] * self.weights).sum(axis=-1))


class Blocks(AbstractLinearOperator):
    inverses: jax.Array

    def mv(self, x):
        return (self.inverses * x[:, None, :]).sum(axis=-1)


@jax.jit
def solve(sigma, samples):
    outer = sigma.weights[..., :, None] * sigma.weights[..., None, :]
    blocks = jnp.zeros((count, len(STOKES), len(STOKES))).at[sigma.pixels].add(outer)
    inverses = jnp.linalg.inv(blocks + 1e-9 * jnp.eye(len(STOKES)))
    return cg(
        sigma,
        sigma.project(samples),
        preconditioner=Blocks(inverses, in_structure=structure),
        rtol=TOLERANCE,
        stabilise_every=0,
    )


result = solve(Sigma(pixels, weights, inverse_noise, in_structure=structure), signal)
write(hp.reorder(np.asarray(result.solution).T, n2r=True), result.num_steps)
