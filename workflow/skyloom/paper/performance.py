"""The paper's Section 4: time and convergence."""

import json
import shlex
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from skyloom.circles.averaging import average
from skyloom.core.parallel import Team, available_cores, mpi_launcher
from skyloom.mapmaking.solver import MapMaker, MapResult
from skyloom.paper.lab import TURNS, Lab, held
from skyloom.plots.canvas import panels
from skyloom.streams.model import Stream
from skyloom.streams.writer import write_stream

_TIMED_ITERATIONS = 8


def _iteration_seconds(lab: Lab, stream: Stream, **changes: int) -> tuple[float, float]:
    """On one core: a whole iteration, and its pass over the stream alone."""
    settings = lab.map_settings(max_iterations=_TIMED_ITERATIONS, tolerance=1e-15, **changes)
    maker = MapMaker.for_stream(stream, settings, Team(threads=1))
    b, precision = maker.right_hand_side(stream.chunks), maker.equations.weights.step_precision
    passes = timeit.repeat(lambda: maker.apply(b, precision), number=1, repeat=4)  # the first plans the FFTs
    ends: list[float] = []
    maker.iterate(b, observe=lambda _: ends.append(time.perf_counter()))
    return float(np.median(np.diff(ends))), float(np.median(passes[1:]))


def scaling(lab: Lab) -> Figure:
    stream, periods = lab.stream("noise"), lab.settings()["periods"]
    lengths, nsides = 2 ** np.arange(10, 19, 2) // lab.shrink, lab.nside * 2.0 ** np.arange(-2, 3)
    parts = [lab.stream("noise", periods=periods * quarters // 4) for quarters in (1, 2, 3)] + [stream]
    whole, passes = np.transpose([_iteration_seconds(lab, stream, nside=int(nside)) for nside in nsides])
    curves: dict[str, tuple[Any, Any]] = {
        "filter length": (lengths, [_iteration_seconds(lab, stream, filter_length=int(n))[0] for n in lengths]),
        "samples": (np.array([part.samples for part in parts]), [_iteration_seconds(lab, part)[0] for part in parts]),
        "pixels": (12 * nsides**2, whole),
    }
    figure, axes = panels(1, 3, (4.2, 3.4))
    slopes = {}
    for panel, (name, (x, y)) in zip(axes, curves.items(), strict=True):
        panel.plot(x, y, "o-")
        panel.set(xlabel=name, ylabel="seconds an iteration, one core", ylim=(0, None))
        panel.set_xscale("linear" if name == "samples" else "log")
        slopes[name] = np.polyfit(np.log(x), np.log(y), 1)[0]
    growth = {name: y[-1] / y[0] for name, (_, y) in curves.items()}
    logarithm = np.log(lengths[-1]) / np.log(lengths[0])
    lab.claim(
        "1. Time an iteration grows slowly with the filter length",
        "logarithmically",
        f"x{growth['filter length']:.1f} for x256, where a logarithm gives x{logarithm:.1f}",
        growth["filter length"] <= 1.1 * logarithm,
        "The time follows the logarithm up to 2^14, and rises faster from there.",
    )
    lab.claim(
        "1. It is linear in the samples",
        "exponent 1",
        f"exponent {slopes['samples']:.2f}",
        abs(slopes["samples"] - 1) < 0.2,
    )
    lab.claim(
        "1. It grows little with the pixels",
        "about x2 for over x200",
        f"x{growth['pixels']:.1f} for x256",
        growth["pixels"] < 2.5,
        f"At the most pixels, arithmetic on the maps is {1 - passes[-1] / whole[-1]:.0%} of an iteration, and the "
        f"pass, which reads and writes a larger map, takes {passes[-1] / passes[0]:.1f} times as long.",
    )
    return figure


def efficiency(lab: Lab) -> Figure:
    launcher, stream = mpi_launcher(), lab.stream("noise", hold=False)
    counts = [ranks for ranks in (1, 2, 4, 8) if ranks == 1 or (launcher and ranks <= available_cores())]
    indices = []
    with tempfile.TemporaryDirectory(dir=".") as folder:
        write_stream(Path(folder, "tod.h5"), stream)
        words = f"map tod.h5 --nside {lab.nside} --preconditioner diagonal --threads 1 --output map.fits".split()
        for ranks in [1, *counts]:  # the first run only fills the caches
            start = [*shlex.split(launcher or ""), "-n", str(ranks)] if ranks > 1 else []
            subprocess.run(
                [*start, sys.executable, "-m", "skyloom", "--ranks", str(ranks), *words], cwd=folder, check=True
            )
            record = json.loads(Path(folder, "map.json").read_text())
            indices.append(stream.samples * (record["iterations"] + 1) / record["solve_seconds"] / ranks)
    figure, (axes,) = panels()
    axes.plot(counts, indices[1:], "o-")
    axes.set(xlabel="ranks", ylabel="efficiency index: samples a second and rank", ylim=(0, None), xticks=counts)
    loss = 1 - indices[-1] / indices[1]
    lab.claim(
        "2. Efficiency lost to more ranks on P60",
        "about 50% at 8",
        f"{loss:.0%} at {counts[-1]}",
        loss < 0.6 if counts[-1] == 8 else None,
        "Eight cores are needed for the comparison." if counts[-1] < 8 else "",
    )
    return figure


def _residual_curves(results: dict[str, MapResult]) -> Figure:
    figure, (axes,) = panels()
    for name, result in results.items():
        axes.semilogy(result.residuals, "-" if "signal" in name else "--", label=name)
    axes.set(xlabel="iteration", ylabel="|r| / |b|")
    axes.legend()
    return figure


def _counts(results: dict[str, MapResult]) -> str:
    return ", ".join(f"{name}: {result.iterations}" for name, result in results.items())


def convergence(lab: Lab) -> Figure:
    """Three turns a circle stand for a longer stream; ``mission`` draws the curves for all sixty."""
    results = {}
    for content in ("signal", "noise"):
        results[f"P60 {content}"] = lab.map(lab.stream(content))
        repeated = lab.stream(content, period_s=180, detectors=[lab.detector(turns=TURNS // 3)])
        results[f"3 turns {content}"] = lab.map(repeated)
        results[f"averaged {content}"] = lab.map(held(average(repeated)))
    most = max(result.iterations for result in results.values())
    lab.claim("3. Iterations to 1e-6", "a few tens, at most about 50", _counts(results), most <= 55)
    fits = [np.corrcoef(np.arange(r.iterations - 2), np.log(r.residuals[3:]))[0, 1] for r in results.values()]
    lab.claim(
        "3. After a few steps the fall is exponential", "yes", f"log-linear to r = {max(fits):.3f}", max(fits) < -0.98
    )
    return _residual_curves(results)


def mission(lab: Lab) -> Figure:
    results = {}
    for content in ("signal", "noise"):
        whole = lab.stream(content, hold=False, period_s=60 * TURNS, detectors=[lab.detector(turns=1)])
        results[f"P {content}"], results[f"P60 {content}"] = lab.map(whole), lab.map(lab.stream(content))
    lab.claim(
        "3. The whole mission reaches 1e-6",
        "a few tens of iterations",
        _counts(results),
        max(r.iterations for r in results.values()) <= 55,
    )
    return _residual_curves(results)
