"""skyloom's benchmarks. Run nothing else meanwhile.

    envs/run python tests/benchmarks/run.py [SECTION...] [--repeats 5] [--work FOLDER] [--peer-python PYTHON]

Prints one Markdown table a section. `mission` needs 6 GB of disk and runs only when named.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import skyloom as sl
from survey import NSIDE, input_sky, write_array, write_survey

HERE = Path(__file__).resolve().parent
# Each peer's version, and the settings from which its quickest is taken.
PEERS = {
    "pysanepic": ("0.5.2", ["float32/0/3600", "float64/0/3600", "float32/1/3600", "float32/0/1985.9394"]),
    "furax": ("0.17.0", ["2048/parallel/0", "2048/parallel/16384", "2048/parallel/32768", "2048/sequential/16384"]),
    "toast": ("3.0.6", ["1", "3"]),
}
SHORT_FILTER = "512/parallel/4096"  # furax with a cruder noise model than the others': quicker, and noisier
SKYLOOM = [sys.executable, "-m", "skyloom"]


# A child's peak memory starts at its parent's, so this small parent stands between.
METER = """import os, sys, time
began = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print(time.perf_counter() - began, usage.ru_maxrss / 1024)
sys.exit(status != 0)"""


def process(*words):
    """Seconds and peak MB of a whole process."""
    done = subprocess.run(
        [sys.executable, "-S", "-c", METER, *map(str, words)],
        capture_output=True,
        text=True,
        env=os.environ | {"OMP_NUM_THREADS": "2"},
    )
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    return tuple(map(float, done.stdout.split()[-2:]))


def alternated(commands, repeats, patience=np.inf):
    """Median seconds and MB of each command, run in turn. One over ``patience`` times the runner-up runs once."""
    runs = {name: [process(*words)] for name, words in commands.items()}
    cutoff = patience * max(sorted(first[0][0] for first in runs.values())[:2])
    for name in [name for name in commands if runs[name][0][0] < cutoff] * (repeats - 1):
        runs[name].append(process(*commands[name]))
    return {name: np.median(values, axis=0) for name, values in runs.items()}


def mapping(stream, *options, output="map.fits", nside=NSIDE):
    return [*SKYLOOM, "map", stream, "--nside", nside, *options, "--output", output]


def record(output):
    return json.loads(Path(output).with_suffix(".json").read_text())


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def heading(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def peer_python(name, base):
    python = Path(f"env-{name}/bin/python").absolute()
    if not python.exists():
        uv = shutil.which("uv") or HERE.parents[1] / "envs/.uv/bin/uv"
        subprocess.run([uv, "venv", "-q", "--python", base, f"env-{name}"], check=True)
        packages = [f"{name}{'[mapmaking]' * (name == 'furax')}=={PEERS[name][0]}", "h5py", "healpy"]
        subprocess.run([uv, "pip", "install", "-q", "--compile-bytecode", "--python", python, *packages], check=True)
    return python


def peers(options):
    heading("Stokes", "code", "settings", "seconds", "peak MB", "residual rms, uK")
    for stokes in ("I", "IQU"):
        sky = input_sky(stokes)
        path = write_survey("tod.h5", sky)
        commands, settings = {"skyloom": mapping(path, "--stokes", stokes, "--threads", 2)}, {"skyloom": "defaults"}
        process(*commands["skyloom"])
        for name, (_, variants) in PEERS.items():
            python = peer_python(name, options.peer_python)
            script = [python, HERE / f"peers/with_{name}.py", path, stokes, f"{name}.npy"]
            if name == "pysanepic":
                process(*script, variants[0])  # it compiles its loops, and keeps them
            trials = alternated({variant: [*script, variant] for variant in variants}, 3, patience=1.05)
            settings[name] = min(variants, key=lambda variant: trials[variant][0])
            commands[name] = [*script, settings[name]]
        commands["furax, short"] = [*commands["furax"][:-2], "furax, short.npy", SHORT_FILTER]
        settings["furax, short"] = SHORT_FILTER
        medians = alternated(commands, options.repeats, patience=1.7)
        ours = sl.read_map("map.fits")
        maps = {"skyloom": ours.values} | {name: np.load(f"{name}.npy") for name in list(commands)[1:]}
        common = np.all([np.abs(values) < 1e6 for values in maps.values()], axis=(0, 1)) & (ours.rcond > 0.1)
        for name, values in maps.items():
            noise = (values - sky.values)[:, common].std(axis=1)
            row(stokes, name, settings[name], *medians[name], ", ".join(f"{rms:.3f}" for rms in noise))


def stages(options):
    """Each beside one map with the known noise."""
    heading("", "seconds", "peak MB", "in maps")
    sky = input_sky("I")
    write_survey("tod.h5", sky)
    write_survey("flagged.h5", sky, flagged=True)
    write_survey("many.h5", sky, chunks=1020)
    write_survey("smooth.h5", None)
    commands = {
        "one map": mapping("tod.h5"),
        "noise estimate": [*SKYLOOM, "noise", "tod.h5", "--nside", NSIDE, "--output", "noise.h5"],
        "clean": [*SKYLOOM, "clean", "tod.h5", "--nside", NSIDE, "--output", "clean.h5"],
        "a map with 6% flagged": mapping("flagged.h5"),
        "a map of 1,020 chunks": mapping("many.h5"),
        "a smooth sky, with --pointing bilinear": mapping("smooth.h5", "--pointing", "bilinear"),
        "the same with the pointing chosen": mapping("smooth.h5"),
    }
    medians = alternated(commands, options.repeats)
    for name, (seconds, peak_mb) in medians.items():
        row(name, seconds, peak_mb, seconds / medians["one map"][0])


def raw(options):
    """From a stream to its map, with the noise estimated. Our scripts for furax and TOAST take only one detector."""
    heading("case", "code", "seconds", "peak MB", "iterations of the last map", "residual rms, uK")
    sky = input_sky("I")
    single = {"pysanepic": "0/0", "furax": "2048/parallel/16384", "toast": "1"}
    for case, write, variants in (
        ("one detector", write_survey, single),
        ("128 detectors", write_array, {"pysanepic": "3/100"}),
    ):
        path = write("tod.h5", sky)
        commands = {
            "noise": [*SKYLOOM, "noise", path, "--nside", NSIDE, "--output", "noise.h5"],
            "map": mapping(path, "--noise", "noise.h5"),
        }
        for name, variant in variants.items():
            script = HERE / f"peers/with_{name}{'_raw' * (name == 'pysanepic')}.py"
            python = peer_python(name, options.peer_python)
            commands[name] = [python, script, path, "I", f"{name}.npy", variant, "--estimate"]
        medians, ours = alternated(commands, options.repeats, patience=7), sl.read_map("map.fits")
        deep = ours.hits > np.median(ours.hits[ours.hits > 0]) / 2
        both, iterations = np.array([medians["noise"], medians["map"]]), record("map.fits")["iterations"]
        row(case, "skyloom", both[:, 0].sum(), both[:, 1].max(), iterations, (ours.values - sky.values)[0, deep].std())
        for name in variants:
            row(case, name, *medians[name], "", (np.load(f"{name}.npy") - sky.values)[0, deep].std())


def arrays(options):
    heading("detectors", "samples", "noise: seconds", "peak MB", "map: seconds", "peak MB", "iterations", "modes")
    for horns in (50, 500):
        path = write_array("tod.h5", input_sky("I"), horns, 250)
        noise = process(*SKYLOOM, "noise", path, "--nside", NSIDE, "--output", "noise.h5")
        mapped, made = process(*mapping(path, "--noise", "noise.h5")), record("map.fits")
        row(2 * horns, f"{made['samples']:,}", *noise, *mapped, made["iterations"], record("noise.h5")["shared_modes"])


def iteration(options):
    from skyloom.core.parallel import Team
    from skyloom.mapmaking.solver import MapMaker
    from skyloom.mapmaking.weights.fft import convolver

    def bare_transforms(tile, _):
        for _, count in tile.batches:
            plan = convolver(count, tile.fft_length, np.float32, count > 1, paired=True)
            plan.buffer[:] = 0  # unnormalised transforms would soon overflow
            plan.forward.execute()
            plan.backward.execute()

    stream = sl.read_stream(write_survey("tod.h5", input_sky("I")))
    settings = sl.MapSettings(nside=NSIDE, preconditioner="diagonal")
    makers = [MapMaker.for_stream(stream, settings, Team(threads=threads)) for threads in (1, 2)]
    b, times = makers[0].right_hand_side(stream.chunks), []
    for _ in range(options.repeats + 1):
        times.append([])
        for maker in makers:
            began = time.perf_counter()
            passes = maker.iterate(b).iterations + 1  # the last one checks the residual
            times[-1].append((time.perf_counter() - began) / passes)
        for maker in makers:
            began = time.perf_counter()
            maker.pointing.accumulate(bare_transforms, 1)
            times[-1].append(time.perf_counter() - began)
    one, two, bare_one, bare_two = 1e3 * np.median(times[1:], axis=0)
    heading("", "one core, ms", "two cores, ms", "speed-up")
    row("one iteration", one, two, one / two)
    row("its FFTs alone", bare_one, bare_two, bare_one / bare_two)


def preconditioners(options):
    heading("case", "diagonal: iterations", "seconds", "auto picks", "iterations", "seconds", "rms difference / rms")
    sky, wobble = input_sky("I"), {"wobble_arcmin": 1.5, "spin_drift": 1e-3}
    for name, case in {
        "knee 0.01 Hz": {"knee_hz": 0.01},
        "knee 0.1 Hz": {},
        "knee 1 Hz": {"knee_hz": 1},
        "alpha -2": {"alpha": -2},
        "60 turns a period, wobble and drift": {"circles": 340, "turns": 60, "spinner": wobble},
    }.items():
        path = write_survey("tod.h5", sky, **case)
        commands = {
            choice: mapping(path, "--preconditioner", choice, output=f"{choice}.fits")
            for choice in ("diagonal", "auto")
        }
        medians = alternated(commands, options.repeats)
        plain, chosen = (sl.read_map(f"{choice}.fits").columns["values"] for choice in commands)
        cells = [(record(f"{choice}.fits")["iterations"], medians[choice][0]) for choice in commands]
        row(name, *cells[0], record("auto.fits")["preconditioner"], *cells[1], (plain - chosen).std() / plain.std())


def growth(options):
    heading("samples", "chunks", "seconds", "peak MB")
    sky = input_sky("I")
    for circles, chunks in ((5100, 1), (51_000, 1), (10_200, 1), (10_200, 170), (10_200, 1020)):
        path = write_survey("tod.h5", sky, circles=circles, chunks=chunks)
        row(f"{1980 * circles:,}", chunks, *alternated({"": mapping(path)}, options.repeats)[""])
    heading("survey", "ranks", "MB sent in one pass, all ranks", "peak MB a rank")
    write_survey("tod.h5", sky)
    patch = [
        "--preset",
        "boomerang",
        "--content",
        "noise",
        "--set",
        "simulation={period_s: 11220, balloon: {sweep_deg: 20}}",
    ]
    process(*SKYLOOM, "simulate", *patch, "--output", "patch.h5")
    for name, path, nside in (("full sky, nside 256", "tod.h5", NSIDE), ("patch, nside 2048", "patch.h5", 2048)):
        for ranks in (2, 4, 8):
            quick = ["--max-iterations", 1, "--allow-unconverged", "--preconditioner", "diagonal"]
            process("mpiexec", "-n", ranks, *mapping(path, *quick, nside=nside))
            row(
                name,
                ranks,
                record("map.fits")["bytes_sent_per_iteration"] / 1e6,
                record("map.fits")["peak_memory_mb"] / ranks,
            )


def ensemble(options):
    settings = ["--preset", "planck-p60", "--set", "ensemble.content=noise", *options.survey]
    process(*SKYLOOM, "ensemble", *settings, "--first", 1, "--last", 2 + 2 * options.repeats, "--output", "batch.h5")
    heading("planck-p60: seconds for one further noise realisation")
    row(np.median(record("batch.h5")["seconds_per_realisation"][1:]))


def mission(options):
    heading("stage", "seconds", "peak MB", "result")
    for words, output, keys in (
        (["simulate", "--preset", "planck-full", *options.survey], "tod.h5", ["samples"]),
        (["average", "tod.h5"], "circles.h5", ["samples"]),
        (["noise", "tod.h5", "--nside", NSIDE, "--iterations", 1], "noise.h5", ["detectors"]),
        (
            ["map", "tod.h5", "--nside", NSIDE, "--noise", "noise.h5", "--memory-gb", 8],
            "map.fits",
            ["iterations", "preconditioner", "streamed_samples"],
        ),
    ):
        row(words[0], *process(*SKYLOOM, *words, "--output", output), {key: record(output)[key] for key in keys})


if __name__ == "__main__":
    sections = {
        run.__name__: run for run in (raw, peers, stages, arrays, iteration, preconditioners, growth, ensemble, mission)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", default=list(sections)[:-1], help=", ".join(sections))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--work", type=Path, default=Path("results/benchmarks"))
    parser.add_argument("--peer-python", default="3.12", help="furax needs Python 3.12 or later")
    parser.add_argument("--periods", type=int, default=10_200, help="a shorter survey for ensemble and mission")
    arguments = parser.parse_args()
    arguments.survey = ["--set", f"simulation.periods={arguments.periods}"]
    arguments.work.mkdir(parents=True, exist_ok=True)
    os.chdir(arguments.work)
    for section in arguments.sections:
        sections[section](arguments)
    for scratch in Path().glob("*.h5"):
        scratch.unlink()
