"""Scans, noise and dense solutions that share no code with the product, and ways to run it."""

import json
import shlex
import subprocess
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import scipy.linalg
import skyloom as sl
from skyloom.commands.app import COMMANDS
from typer import Typer
from typer.testing import CliRunner

ROOT = Path(__file__).resolve().parents[1]
WMAP = "sky/wmap_band_iqumap_r9_7yr_{}_v4_udgraded32.fits"
WMAP_MASK = "sky/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"


def scan(count, turn=97.3, first=0, sweep=4001.0):
    """Cross-linked circles about a wandering axis: theta, phi, psi."""
    t = np.arange(first, first + count)
    lon, lat, phase = 2 * np.pi * t / sweep, 0.7 * np.sin(2 * np.pi * t / (0.37 * sweep)), 2 * np.pi * t / turn
    axis = np.array([np.cos(lon) * np.cos(lat), np.sin(lon) * np.cos(lat), np.sin(lat)])
    east = np.array([-np.sin(lon), np.cos(lon), 0 * lon])
    sight = 0.2 * axis + 0.98 * (np.cos(phase) * east + np.sin(phase) * np.cross(axis, east, axis=0))
    return (*hp.vec2ang(sight.T), 0.61 * t)


def power(frequency, net, knee_hz, alpha, f_min_hz):
    return net**2 * (1 + (np.maximum(frequency, f_min_hz) / knee_hz) ** alpha)


def red_noise(rng, count, rate, **law):
    length = 2 * count
    amplitude = np.sqrt(rate * power(np.fft.rfftfreq(length, 1 / rate), **law))
    return np.fft.irfft(np.fft.rfft(rng.standard_normal(length)) * amplitude)[:count]


def toeplitz_covariance(count, rate, **law):
    return scipy.linalg.toeplitz(np.fft.irfft(rate * power(np.fft.rfftfreq(1 << 20, 1 / rate), **law))[:count])


def pointing_matrix(nside, theta, phi, psi=None):
    """Dense; columns are all of I, then of Q, then of U, in RING order."""
    hit = np.eye(12 * nside**2)[hp.ang2pix(nside, theta, phi)]
    return hit if psi is None else np.hstack([hit, hit * np.cos(2 * psi)[:, None], hit * np.sin(2 * psi)[:, None]])


def seen(sky, theta, phi, psi=None, efficiency=1.0):
    values = np.atleast_2d(sky)[:, hp.ang2pix(hp.get_nside(sky), theta, phi)]
    return (
        values[0]
        if psi is None
        else values[0] + efficiency * (values[1] * np.cos(2 * psi) + values[2] * np.sin(2 * psi))
    )


def stream_of(*chunks, unit="uK", frame="ecliptic"):
    made = []
    for number, fields in enumerate(chunks):
        defaults = {"sample_rate_hz": 10.0, "name": str(number), "noise": sl.NoiseModel(net=1, knee_hz=0.2)}
        made.append(sl.Chunk(**defaults | fields))
    return sl.Stream(chunks=made, frame=frame, unit=unit)


def write_by_hand(path, groups, *, unit="uK", frame="ecliptic", **storage):
    """As a user would: arrays become datasets, and all else attributes."""
    with h5py.File(path, "w") as file:
        file.attrs.update(format="skyloom-tod", version=1, frame=frame, unit=unit)
        for name, fields in groups.items():
            group = file.create_group(name)
            for key, value in fields.items():
                if np.ndim(value):
                    group.create_dataset(key, data=value, **storage)
                else:
                    group.attrs[key] = value
    return path


def noisy_chunk(count, seed=0, nside=4, polarised=False, first=0, **changes):
    rng = np.random.default_rng(seed)
    law = {"net": 1.0, "knee_hz": 0.2, "alpha": -1.3, "f_min_hz": 1e-4}
    theta, phi, psi = scan(count, first=first)
    sky = 30 * np.random.default_rng(99).standard_normal((3, 12 * nside**2))
    signal = seen(sky, theta, phi, psi if polarised else None) + red_noise(rng, count, 10, **law) + 100 * rng.normal()
    return {"signal": signal, "theta": theta, "phi": phi, "psi": psi, "sample_rate_hz": 10.0} | law | changes


def mixed_flags(rng, count, long_gap=0.05):
    """About 15%: single samples, short runs and one long gap."""
    flags = rng.random(count) < 0.05
    for start in rng.integers(0, count, count // 300):
        flags[start : start + rng.integers(2, 32)] = True
    flags[count // 3 : count // 3 + int(long_gap * count)] = True
    return flags


def without_mean(values):
    values = np.array(np.atleast_2d(values), float)
    values[0] -= values[0].mean()
    return values


def run(*words, ranks=1, check=True, **options):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run([*launcher, *map(str, words)], capture_output=True, text=True, timeout=400, **options)
    assert not check or done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done


def command(line, *words, **options):
    return run("skyloom", *line.split(), *words, **options)


def call(line):
    """A command in this process, which saves its start-up."""
    name, *words = shlex.split(line)
    app = Typer()
    app.command(name)(COMMANDS[name])
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output


def record(output):
    long = Path(f"{output}.json")  # where another output has the same stem
    return json.loads((long if long.exists() else Path(output).with_suffix(".json")).read_text())


def fits_values(path, field=0):
    return hp.read_map(path, field=field, dtype=float)


def assert_refused(done, *words):
    assert done.returncode != 0
    assert len(done.stderr.strip().splitlines()) == 1, done.stderr
    for word in words:
        assert word in done.stderr, done.stderr
    assert not [*Path().glob("out*"), *Path().glob(".partial*")]
