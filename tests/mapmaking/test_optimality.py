"""Map noise against a dense solve with the true Toeplitz covariance and a free offset for each chunk."""

import numpy as np
import pytest
import scipy.linalg
import skyloom as sl
from support import mixed_flags, pointing_matrix, scan, stream_of, toeplitz_covariance, without_mean

COUNT, CHUNKS, NSIDE, DRAWS = 2500, 4, 4, 12


def compare(law, polarised, flagged):
    """GLS is uncorrelated with any other unbiased map's departure from it, so that departure is the excess."""
    rng = np.random.default_rng(5)
    covariance = toeplitz_covariance(COUNT, 10, **law)
    root = np.linalg.cholesky(covariance)
    parts, weighted, sigma = [], [], 0
    for number in range(CHUNKS):
        theta, phi, psi = scan(COUNT, first=number * COUNT)
        bad = mixed_flags(rng, COUNT) if flagged else np.zeros(COUNT, bool)
        p = pointing_matrix(NSIDE, theta, phi, psi if polarised else None)[~bad]
        inverse = scipy.linalg.inv(covariance[~bad][:, ~bad])
        inverse -= np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
        weighted.append(p.T @ inverse)
        sigma = sigma + weighted[-1] @ p
        parts.append({"theta": np.where(bad, np.nan, theta), "phi": phi, "psi": psi, "flags": bad})
    exact_covariance = np.linalg.pinv(sigma, rcond=1e-10, hermitian=True)
    excess, iterations = 0, []
    for _ in range(DRAWS):
        data = (root @ rng.standard_normal((COUNT, CHUNKS)) + 1000 * 10**0.5 * rng.standard_normal(CHUNKS)).T
        exact = exact_covariance @ sum(w @ d[~part["flags"]] for w, d, part in zip(weighted, data, parts, strict=True))
        chunks = [
            part
            | {"signal": np.where(part["flags"], rng.choice([np.nan, 1e30], COUNT), d), "noise": sl.NoiseModel(**law)}
            for part, d in zip(parts, data, strict=True)
        ]
        result = sl.make_map(stream_of(*chunks), sl.MapSettings(nside=NSIDE, stokes="IQU" if polarised else "I"))
        excess += np.sum((result.sky.values - without_mean(exact.reshape(-1, 12 * NSIDE**2))) ** 2) / DRAWS
        iterations.append(result.iterations)
    return np.sqrt(1 + excess / np.trace(exact_covariance)) - 1, np.mean(iterations)


@pytest.mark.parametrize(
    ("knee_hz", "alpha", "polarised"), [(0.2, -1, False), (0.2, -1.7, True), (1.0, -2, False), (0.002, -1, False)]
)
def test_noise_is_within_a_thousandth_of_exact_gls_and_two_with_flags(knee_hz, alpha, polarised):
    law = {"net": 1.0, "knee_hz": knee_hz, "alpha": alpha, "f_min_hz": 1e-4}
    clean, clean_iterations = compare(law, polarised, flagged=False)
    flagged, flagged_iterations = compare(law, polarised, flagged=True)
    print(clean, clean_iterations, flagged, flagged_iterations)
    assert clean < 1e-3
    assert flagged < 2e-3
    assert flagged_iterations <= 2 * clean_iterations
