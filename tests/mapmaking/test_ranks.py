"""Real MPI ranks, real signals."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import assert_refused, command, fits_values, mixed_flags, noisy_chunk, record, run, write_by_hand

SMALL = "simulation={periods: 24, period_s: 1200, chunk_periods: 12, content: noise, spinner: {step_arcmin: 900}}"


@pytest.mark.parametrize("options", ["", "--stokes IQU --preconditioner two-level --spin-harmonics 1"])
def test_any_number_of_ranks_gives_one_map(options):
    flags = mixed_flags(np.random.default_rng(0), 300_000)
    flags[98_280:98_330] = True  # across the end of a tile
    long = noisy_chunk(300_000, nside=32, polarised=True, flags=flags, phase=0.3 * np.arange(300_000))
    write_by_hand("tod.h5", {"a/0": long})
    maps = {}
    for ranks in (1, 2, 3, 5):
        command(f"map tod.h5 --nside 32 --tolerance 1e-10 {options} --output {ranks}.fits", ranks=ranks)
        maps[ranks] = fits_values(f"{ranks}.fits", None)
        assert record(f"{ranks}.fits")["ranks"] == ranks
        assert maps[ranks] == pytest.approx(maps[1], abs=1e-5)


def test_every_stream_stage_is_independent_of_the_ranks():
    for ranks in (1, 3):
        command(f"simulate --output tod{ranks}.h5 --set", SMALL, ranks=ranks)
        command(f"average tod{ranks}.h5 --output circles{ranks}.h5", ranks=ranks)
        command(f"noise tod{ranks}.h5 --nside 8 --output noise{ranks}.h5", ranks=ranks)
    for name in ("tod", "circles"):
        with h5py.File(f"{name}1.h5") as one, h5py.File(f"{name}3.h5") as three:
            for chunk in ("D1/00000/signal", "D1/00001/signal"):
                assert np.array_equal(one[chunk], three[chunk])
    assert record("noise3.h5")["detectors"]["D1"] == pytest.approx(record("noise1.h5")["detectors"]["D1"], rel=1e-4)


def test_bad_data_on_one_rank_is_one_refusal_for_all():
    chunk = noisy_chunk(300_000)
    chunk["signal"][-5] = np.nan
    write_by_hand("tod.h5", {"a/0": chunk})
    assert_refused(command("map tod.h5 --nside 4 --output out.fits", ranks=3, check=False), "tod.h5", "299995")


def test_a_crash_on_one_rank_ends_the_job():
    write_by_hand("tod.h5", {"a/0": noisy_chunk(20_000)})
    script = (
        "import os; from skyloom.mapmaking import cg; from skyloom.__main__ import main\n"
        "if os.environ['PMI_RANK'] == '1': cg._step = None\n"
        "main()"
    )
    done = run(
        sys.executable, "-c", script, *["map", "tod.h5", "--nside", "4", "--output", "out.fits"], ranks=3, check=False
    )
    assert done.returncode != 0
    assert not Path("out.fits").exists()


def test_a_launcher_that_does_not_match_is_explained():
    write_by_hand("tod.h5", {"a/0": noisy_chunk(2000)})
    foreign = os.environ | {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"}
    assert_refused(command("map tod.h5 --nside 4 --output out.fits", env=foreign, check=False), "launcher")
    assert_refused(command("--ranks 2 map tod.h5 --nside 4 --output out.fits", check=False), "launcher")


SLOW = "map tod.h5 --nside 32 --tolerance 1e-11 --preconditioner diagonal --threads 1"


@pytest.fixture(scope="module")
def slow_problem(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slow")
    flags = mixed_flags(np.random.default_rng(0), 1_000_000)
    write_by_hand(folder / "tod.h5", {"a/0": noisy_chunk(1_000_000, flags=flags, knee_hz=3.0, alpha=-2.0)})
    command(f"{SLOW} --output whole.fits", cwd=folder)
    return folder


def started(line):
    """The solver, once it has saved a checkpoint."""
    process = subprocess.Popen(["skyloom", *line.split()], stderr=subprocess.PIPE, text=True)
    while not Path("state.h5").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)
    return process


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGKILL, 3), (signal.SIGTERM, 1)])
def test_a_killed_solve_resumes_to_the_same_map(slow_problem, number, ranks):
    Path("tod.h5").symlink_to(slow_problem / "tod.h5")
    line = f"{SLOW} --checkpoint state.h5 --output out.fits"
    process = started(f"{line} --checkpoint-seconds 0.2")
    process.send_signal(number)
    assert process.wait() != 0
    assert not Path("out.fits").exists()
    command(line, ranks=ranks)
    assert record("out.fits")["resumed_from_iteration"] > 0
    assert record("out.fits")["iterations"] == pytest.approx(record(slow_problem / "whole.fits")["iterations"], abs=3)
    assert fits_values("out.fits") == pytest.approx(fits_values(slow_problem / "whole.fits"), abs=1e-5)
    assert not Path("state.h5").exists()


def test_sigusr1_saves_and_carries_on(slow_problem):
    Path("tod.h5").symlink_to(slow_problem / "tod.h5")
    process = subprocess.Popen(["skyloom", *f"{SLOW} --checkpoint state.h5 --output out.fits".split()])
    status, saved = Path(f"/proc/{process.pid}/status"), False
    while not int(status.read_text().split("SigCgt:")[1].split()[0], 16) >> (signal.SIGUSR1 - 1) & 1:
        time.sleep(0.01)
    while process.poll() is None and not (saved := Path("state.h5").exists()):
        process.send_signal(signal.SIGUSR1)
        time.sleep(0.05)
    assert saved
    assert process.wait() == 0


@pytest.mark.parametrize("change", ["nothing", "signal", "knee_hz", "settings"])
def test_only_a_checkpoint_of_the_same_problem_is_resumed(change):
    chunk = noisy_chunk(20_000)
    write_by_hand("tod.h5", {"a/0": chunk})
    line = "map tod.h5 --nside 4 --checkpoint state.h5 --checkpoint-seconds 0 --output out.fits"
    assert_refused(command(f"{line} --max-iterations 3", check=False), "converge")
    chunk["signal"][77] += change == "signal"
    write_by_hand("tod.h5", {"a/0": chunk | ({"knee_hz": 0.21} if change == "knee_hz" else {})})
    command(line + " --filter-length 512" * (change == "settings"))
    assert record("out.fits")["resumed_from_iteration"] == (3 if change == "nothing" else 0)
