"""What jobs ask for, what they take to be theirs, and how signals reach them. No scheduler is needed."""

import contextlib
import os
import re
import signal
import subprocess
from pathlib import Path

import pytest
from cluster.solving import configure, held_solver, save_on_sigterm, save_on_usr1, slow_project
from skyloom.core.parallel import Team
from skyloom.mapmaking.sharing.limits import cgroup_limits_bytes
from skyloom.mapmaking.sharing.memory import available_bytes
from support import command, noisy_chunk, write_by_hand

MANY_RANKS = ["--config", "compute={ranks: 64, threads: 2}", "map={nside: 1024}"]


def resources_of_map(*options):
    done = command("run results/map.fits --dry-run --cores 256", *MANY_RANKS, *options)
    line = re.search(r"rule map:.*?resources: (.*?)\n", done.stdout + done.stderr, re.DOTALL)[1]
    return dict(pair.split("=", 1) for pair in line.split(", "))


def test_ranks_ask_for_memory_by_the_cpu_unless_the_user_says_otherwise():
    asked = resources_of_map()
    assert 1000 < 2 * int(asked["mem_mb_per_cpu"]) < 10_000
    assert 128 * int(asked["mem_mb_per_cpu"]) == pytest.approx(int(asked["mem_mb"]), abs=64)
    overridden = resources_of_map("--set-resources", "map:mem_mb=777")
    assert overridden["mem_mb"] == "777"
    assert "mem_mb_per_cpu" not in overridden  # it would win


@pytest.mark.parametrize(("cores", "together"), [(7, 1), (8, 2)])
def test_a_local_run_reserves_ranks_times_threads(cores, together):
    """Two maps of two ranks with two threads each are ready at once. The launcher `false` ends them at once."""
    configure({"ranks": 2, "threads": 2, "launcher": "false"})
    write_by_hand("tod.h5", {"a/0": noisy_chunk(100)})
    done = command(f"run results/map.fits results/binned.fits --cores {cores}", check=False)
    assert len(re.findall(r"^localrule (?:map|binned):", done.stderr, re.MULTILINE)) == together, done.stderr


@pytest.mark.parametrize(
    ("variables", "granted_mb"),
    [
        ({"SLURM_MEM_PER_NODE": "200"}, 200),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_ON_NODE": "4", "SLURM_CPUS_PER_TASK": "2"}, 200),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_PER_TASK": "2"}, 100),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_MEM_PER_NODE": "0"}, 50),
    ],
)
def test_the_schedulers_grant_is_the_limit(monkeypatch, variables, granted_mb):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert available_bytes(Team()) == granted_mb * 2**20


@pytest.mark.parametrize(
    ("membership", "mount", "name", "unlimited"),
    [
        ("0::/slurm/job_7/step_0/task_0", "", "memory.max", "max"),
        ("5:cpu:/other\n4:memory:/slurm/job_7/step_0/task_0\n0::/", "memory", "memory.limit_in_bytes", 2**63 - 4096),
    ],
    ids=["version 2", "version 1"],
)
def test_a_jobs_control_group_is_found_above_the_task(membership, mount, name, unlimited):
    files = {"slurm/job_7/step_0/task_0": unlimited, "slurm/job_7": 2_000_000_000, "slurm": 9e10, "slurm/job_8": 1}
    for group, limit in files.items():
        path = Path("sys/fs/cgroup", mount, group, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{limit if limit == 'max' else int(limit)}\n")
    Path("proc/self").mkdir(parents=True)
    Path("proc/self/cgroup").write_text(membership + "\n")
    assert min(cgroup_limits_bytes(Path())) == 2_000_000_000


def test_signals_that_reach_only_snakemake_are_passed_on():
    """Most sites track jobs by control group, and then signal the task alone. The test SLURM signals all."""
    slow_project({"threads": 1})
    workflow = subprocess.Popen(
        ["skyloom", "run", "results/map.fits"], env=os.environ | {"SLURM_JOB_ID": "1"}, start_new_session=True
    )
    try:
        solver = held_solver(workflow)
        warned = save_on_usr1(solver, lambda: workflow.send_signal(signal.SIGUSR1), workflow)
        assert save_on_sigterm(solver, workflow.terminate, workflow) > warned
        assert not Path("results/map.fits").exists()
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(workflow.pid, signal.SIGKILL)
