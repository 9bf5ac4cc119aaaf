"""Null tests: do the data's split differences look like those of the realisations?"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtr

from skyloom.core.arrays import Array
from skyloom.core.parallel import log
from skyloom.core.tables import squared, write_table
from skyloom.ensembles.statistics import pooled_chi_square
from skyloom.spectra.estimator import Estimator
from skyloom.spectra.harmonics import SPECTRA

_SUSPICIOUS = 0.005  # for each of the two warnings, the chance that right noise raises it


def noise_ratio(measured: Array, simulated: Array) -> tuple[float, float]:
    """The data's power in TT, EE and BB over the realisations', and the probability of a ratio as far from 1.

    Unlike a rank, Student's t can be small for few realisations. Bands count by their squared signal-to-noise.
    """
    pool = np.concatenate([measured[None], simulated])[:, :3].reshape(len(simulated) + 1, -1)
    weights = np.maximum(pool.mean(axis=0), 0) / np.maximum(pool.var(axis=0), np.finfo(float).tiny)
    data, others = pool[0] @ weights, pool[1:] @ weights
    if not (others.mean() > 0 and others.std() > 0):
        return np.nan, 1.0
    t = (data - others.mean()) / (others.std(ddof=1) * np.sqrt(1 + 1 / len(others)))
    return float(data / others.mean()), float(2 * stdtr(len(others) - 1, -abs(t)))


def overall_probabilities(chi_squares: Array, bands: Array) -> tuple[float, float]:
    """Of a larger total chi-square, and of a worse worst test. Rows are the data, then the realisations."""
    total, worst = chi_squares.sum(axis=1), ((chi_squares - bands) / np.sqrt(bands)).max(axis=1)
    return float(np.mean(total >= total[0])), float(np.mean(worst >= worst[0]))


def write_null_tests(
    path: Path, measured: Mapping[str, Array], simulated: Mapping[str, Array], source: str, has_noise: bool
) -> dict[str, Any]:
    """Both by the name of the difference. Warns if they disagree, and returns the table's metadata."""
    columns: dict[str, Any] = {name: [] for name in ("difference", "spectrum", "chi_square", "bands", "probability")}
    pools, ratios = [], {}
    for name, bands in measured.items():
        pools.append(pool := pooled_chi_square(bands, simulated[name]))
        for spectrum, values in zip(SPECTRA, pool.T, strict=False):
            row = (name, spectrum, values[0], bands.shape[1], np.mean(values >= values[0]))
            for column, value in zip(columns.values(), row, strict=True):
                column.append(value)
        if has_noise:
            ratios[name], probability = noise_ratio(bands, simulated[name])
            if probability < _SUSPICIOUS / len(measured):
                log.warning(
                    "%s: the %s difference has %.2f times the power of its realisations, so the noise bias and the "
                    "errors are wrong; mend the noise model, or set spectrum.cross to be free of the bias",
                    source,
                    name,
                    ratios[name],
                )
    meta: dict[str, Any] = {}
    if pools:
        overall, worst = overall_probabilities(np.hstack(pools), np.array(columns["bands"]))
        meta = {"overall_probability": overall, "worst_test_probability": worst, "noise_ratio": ratios}
        if overall <= _SUSPICIOUS and has_noise:
            log.warning("%s: fails its null tests, with a probability of %.2g; see %s", source, overall, path.name)
    write_table(path, "null-tests", columns, **meta)
    return meta


def write_null_spectra(
    path: Path,
    estimators: Mapping[str, Estimator],
    measured: Mapping[str, Array],
    simulated: Mapping[str, Array],
    unit: str | None,
) -> None:
    """A row for each band of each difference."""
    labels = ("difference", "ell", "ell_min", "ell_max")
    columns: dict[str, list[Any]] = {name: [] for name in labels}
    for name, estimator in estimators.items():
        low, high, mean = estimator.ell_min, estimator.ell_max, simulated[name].mean(axis=0)
        errors = simulated[name].std(axis=0, ddof=1) * np.sqrt(1 + 1 / len(simulated[name]))
        own: dict[str, Any] = {"difference": [name] * len(low), "ell": (low + high) / 2}
        own |= {"ell_min": low, "ell_max": high}
        for suffix, rows in (("", measured[name] - mean), ("_error", errors), ("_expected", mean)):
            own |= {spectrum + suffix: row for spectrum, row in zip(estimator.names, rows, strict=True)}
        for column, values in own.items():
            columns.setdefault(column, []).extend(values)
    write_table(path, "null-spectra", columns, dict.fromkeys(set(columns) - set(labels), squared(unit)))
