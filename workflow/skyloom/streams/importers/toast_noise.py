"""The noise models of a TOAST observation, as skyloom's law. TOAST's slope is positive."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.optimize import least_squares

from skyloom.core.arrays import Array
from skyloom.core.files import attribute
from skyloom.core.units import convertible, root_of_square, unit_factor
from skyloom.instrument.noise import Mode, NoiseModel, Share, as_table
from skyloom.streams.importers.common import Notices


def noise_models(
    path: Path,
    group: h5py.Group | None,
    plane: Mapping[str, Any],
    rate_hz: float,
    samples: int,
    unit: str,
    notices: Notices,
) -> dict[str, NoiseModel]:
    """By detector: the observation's own model, analytic or tabulated, and else the focal plane's."""
    models = {name: _of_focal_plane(row) for name, row in plane.items() if "psd_net" in row.colnames}
    if group is not None:
        mixing = defaultdict[str, dict[str, float]](dict)
        for detector, key, weight in group.get("mixing_matrix", ()):
            if weight:
                mixing[detector.decode()][key.decode()] = float(weight)
        analytic = {
            name.decode(): NoiseModel(net=float(net), knee_hz=float(knee), alpha=-float(slope), f_min_hz=float(f_min))
            for name, _rate, f_min, knee, slope, net in group.get("analytic", ())
        }
        weights, spectra = {name.decode(): float(w) for name, w in group.get("detector_weights", ())}, _spectra(group)
        users = Counter(key for parts in mixing.values() for key in parts)
        modes = {
            key: Mode(number, as_table(*spectra[key]))
            for number, key in enumerate(key for key in users if users[key] > 1 and key in spectra)
        }
        for name in plane:
            parts = mixing.get(name, {name: 1.0})
            shared = tuple(Share(modes[key], weight) for key, weight in parts.items() if key in modes)
            if len(shared) < len(parts):
                parts = {key: weight for key, weight in parts.items() if key not in modes}
            elif shared:
                notices.give(path, "its 'mixing_matrix' gives detectors no noise of their own; run `skyloom noise`")
                shared = ()
            if name in analytic and parts == {name: 1.0}:
                models[name] = analytic[name]
            elif parts.keys() <= spectra.keys():
                frequency_hz = np.geomspace(rate_hz / max(samples, 20), 0.45 * rate_hz, 50)
                power = sum(weight**2 * _interpolated(*spectra[key], frequency_hz) for key, weight in parts.items())
                law, misfit = _fitted(frequency_hz, np.asarray(power))
                if misfit > 2:
                    notices.give(path, "its tabulated noise is over a factor 2 from any 1/f law; run `skyloom noise`")
                # TOAST's own white level, where it is one, lets a binned map agree with TOAST's.
                white = (weights[name] * rate_hz) ** -0.5 if weights.get(name, 0) > 0 else 0
                net = white if abs(white / law.net - 1) < 0.02 else law.net
                models[name] = replace(law, net=net, f_min_hz=models[name].f_min_hz if name in models else 0.0)
            if name in models:
                models[name] = replace(models[name], shared=shared)
    if models and not convertible(unit, "K"):
        notices.give(path, f"its noise model is in K and the signal in {unit}, so none is kept; run `skyloom noise`")
        return {}
    return {name: model.scaled(unit_factor("K", unit, path)) for name, model in models.items() if model.net > 0}


def _of_focal_plane(row: Any) -> NoiseModel:
    f_min_hz, knee_hz = (float(row[key].to_value("Hz")) for key in ("psd_fmin", "psd_fknee"))
    net = float(row["psd_net"].to_value("K s(1/2)"))
    return NoiseModel(net=net, knee_hz=knee_hz, alpha=-float(row["psd_alpha"]), f_min_hz=f_min_hz)


def _spectra(group: h5py.Group) -> dict[str, tuple[Array, Array]]:
    """Frequencies in Hz and power in K^2 s, by key. Each table has the frequencies, then a row for each of its keys."""
    unit = root_of_square(attribute(group, "psd_units", "K2 s").removesuffix(" s"))
    spectra = {}
    for name in group if unit else ():
        if f"{name}_keys" in group:
            frequency_hz, *rows = group[name][:].astype(float)
            for key, power in zip(group[f"{name}_keys"], rows, strict=True):
                if (kept := (frequency_hz > 0) & (power > 0)).any():
                    spectra[key.decode()] = frequency_hz[kept], power[kept] * unit_factor(str(unit), "K", name) ** 2
    return spectra


def _interpolated(nodes_hz: Array, power: Array, frequency_hz: Array) -> Array:
    return np.exp(np.interp(np.log(frequency_hz), np.log(nodes_hz), np.log(power)))


def _fitted(frequency_hz: Array, power: Array) -> tuple[NoiseModel, float]:
    """The law nearest in logarithm, and the largest factor by which it misses."""
    log_hz = np.log(frequency_hz)

    def misfit(law: Array) -> Array:
        log_white, log_knee, alpha = law
        return log_white + np.logaddexp(0, alpha * (log_hz - log_knee)) - np.log(power)

    bounds = [-np.inf, log_hz[0] - 20, -6], [np.inf, log_hz[-1] + 5, -0.1]
    fit = least_squares(misfit, [np.log(power[-1]), log_hz.mean(), -1], bounds=bounds)
    log_white, log_knee, alpha = fit.x
    law = NoiseModel(net=float(np.exp(log_white / 2)), knee_hz=float(np.exp(log_knee)), alpha=float(alpha))
    return law, float(np.exp(np.abs(fit.fun).max()))
