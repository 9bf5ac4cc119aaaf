"""One-job workflows, whose solver can be held still and signalled at a known point however busy the machine is."""

import contextlib
import signal
import time
from pathlib import Path

import h5py
import psutil
import yaml
from support import noisy_chunk, write_by_hand

CHECKPOINT = Path("results/map.fits.checkpoint")
BY_HAND = "map tod.h5 --nside 64 --tolerance 1e-10 --preconditioner diagonal --output whole.fits"


def configure(compute, **map_options):
    """A workflow whose first job is the map of tod.h5, as it stands."""
    config = {"input": {"files": ["tod.h5"]}, "clean": {"enabled": False}, "noise": {"model": "true"}}
    Path("config.yaml").write_text(yaml.safe_dump(config | {"map": map_options, "compute": compute}))


def slow_project(compute, **map_options):
    write_by_hand("tod.h5", {"a/0": noisy_chunk(3_000_000, knee_hz=3.0, alpha=-2.0)})
    configure(compute, nside=64, tolerance=1e-10, preconditioner="diagonal", **map_options)


def until(condition, workflow, pause_s=0.02):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert workflow.poll() is None, "the workflow ended first"
        assert time.monotonic() < deadline
        time.sleep(pause_s)
    return found


def has_signal(process, field, number):
    """Whether the process catches the signal (SigCgt), or has it pending (ShdPnd)."""
    mask = Path(f"/proc/{process.pid}/status").read_text().split(f"{field}:")[1].split()[0]
    return int(mask, 16) >> (number - 1) & 1


def hold(solver, workflow):
    """On a busy machine, a signal sent before the stop has taken effect is handled first, and never seen pending."""
    solver.suspend()
    until(lambda: solver.status() == psutil.STATUS_STOPPED, workflow)


def held_solver(workflow):
    """The `skyloom map` of this folder, stopped as soon as it is ready to save."""

    def find():
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                words = process.cmdline()
                if words[1:3] == ["-m", "skyloom"] and "map" in words and process.cwd() == str(Path.cwd()):
                    return process
        return None

    solver = until(find, workflow, pause_s=0.2)  # a look at every process is costly
    until(lambda: has_signal(solver, "SigCgt", signal.SIGTERM), workflow)
    hold(solver, workflow)
    return solver


def saved_iterations():
    with h5py.File(CHECKPOINT) as file:
        return len(file["residuals"]) - 1


def save_on_usr1(solver, send, workflow):
    assert not CHECKPOINT.exists()
    send()
    until(lambda: has_signal(solver, "ShdPnd", signal.SIGUSR1), workflow)
    solver.resume()
    until(CHECKPOINT.exists, workflow)
    hold(solver, workflow)
    return saved_iterations()


def save_on_sigterm(solver, send, workflow):
    send()
    with contextlib.suppress(psutil.NoSuchProcess, FileNotFoundError, ProcessLookupError):  # SLURM may have woken it
        until(lambda: has_signal(solver, "ShdPnd", signal.SIGTERM) or solver.status() != "stopped", workflow)
        solver.resume()
    solver.wait(timeout=300)
    return saved_iterations()
