"""On a real two-node SLURM, and a really full disk. Both need root, so only .ci/run sets SKYLOOM_TEST_CLUSTER."""

import contextlib
import os
import shutil
import subprocess
import time
from pathlib import Path

import psutil
import pytest
import yaml
from cluster.solving import (
    BY_HAND,
    CHECKPOINT,
    configure,
    held_solver,
    save_on_sigterm,
    save_on_usr1,
    slow_project,
    until,
)
from skyloom.commands.describe import describe
from support import ROOT, assert_refused, command, fits_values, noisy_chunk, record, run, write_by_hand

pytestmark = pytest.mark.skipif(not os.environ.get("SKYLOOM_TEST_CLUSTER"), reason="needs root and slurm-local.sh")
SUBMIT = "run --workflow-profile slurm --slurm-init-seconds-before-status-checks 2 --seconds-between-status-checks 2"
TWO_NODES = {"ranks": 2, "nodes": 2, "partition": "debug"}


def test_pipeline_across_two_nodes_with_pmix_as_the_default_equals_the_local_run():
    config = yaml.safe_load((ROOT / "tests/workflow/tiny.yaml").read_text()) | {"splits": None}
    config |= {"ensemble": {"realisations": 3}, "average": {"enabled": False}}
    for name, compute, line in (("local", {}, "run"), ("cluster", TWO_NODES, SUBMIT)):
        Path("config.yaml").write_text(yaml.safe_dump(config | {"compute": compute, "output_dir": name}))
        command(line, "--", "ensemble")
    assert record("cluster/map.fits")["ranks"] == 2
    assert "n[1-2]" in run("sacct", "--noheader", "--format", "NodeList").stdout
    asked = run("sacct", "--noheader", "-X", "--parsable2", "--format", "NNodes,SubmitLine").stdout.splitlines()
    assert {("--mem-per-cpu" in line, "--mem " in line) for line in asked if line.startswith("2|sbatch")} == {
        (True, False)
    }
    assert record("cluster/ensemble/batches/1-3.h5")["ranks"] == 2
    for name in ("map.fits", "ensemble/sum_variance.fits"):
        assert fits_values(f"cluster/{name}") == pytest.approx(fits_values(f"local/{name}"), rel=1e-4, abs=1e-3)


def test_mpi_starts_whatever_the_heap_holds():
    program = """import os
from skyloom.commands.launch import world
kept = [os.urandom(size) for size in range(520, 4000, 8) for _ in range(6)][::2]
assert world(2).allreduce(1) == 2"""
    run(*"timeout 30 srun --mpi=pmi2 --kill-on-bad-exit -N 2 -n 2 python -c".split(), program)


def cancel_own_jobs():
    """Those of this folder only, since other tests run beside this one."""
    for line in run("squeue", "--noheader", "--format", "%i %Z").stdout.splitlines():
        job, folder = line.split(maxsplit=1)
        if folder == str(Path.cwd()):
            run("scancel", job)


@pytest.fixture
def submit():
    started = []

    def start():
        started.append(subprocess.Popen(["skyloom", *SUBMIT.split(), "--", "results/map.fits"]))
        return started[0]

    yield start
    started[0].kill()
    cancel_own_jobs()


def test_a_cancelled_solve_is_retried_from_its_checkpoint(submit):
    slow_project(TWO_NODES, checkpoint_seconds=0.3)
    workflow = submit()
    until(CHECKPOINT.exists, workflow)
    cancel_own_jobs()
    assert workflow.wait(timeout=300) == 0
    assert record("results/map.fits")["resumed_from_iteration"] > 0
    command(BY_HAND)
    assert fits_values("results/map.fits") == pytest.approx(fits_values("whole.fits"), abs=1e-4)


def hold_until_out_of_time(solver, job):
    """SLURM looks at time limits only every 30 s. A solver that it woke meanwhile could finish, so it is held again."""
    run("scontrol", "update", f"JobId={job}", "EndTime=now+5")
    with contextlib.suppress(psutil.NoSuchProcess):
        while run("squeue", "--noheader", "--job", job, "--format", "%T").stdout.strip() == "RUNNING":
            solver.suspend()
            time.sleep(0.2)
        time.sleep(2)  # for SLURM's SIGTERM to arrive
        solver.resume()


def test_a_one_rank_job_saves_on_usr1_on_scancel_and_at_its_time_limit(submit):
    slow_project({"partition": "debug"})  # no checkpoint falls due in this test
    workflow = submit()

    solver = held_solver(workflow)
    job = solver.environ()["SLURM_JOB_ID"]
    assert "PMIX_RANK" in solver.environ()
    assert run("squeue", "--noheader", "--job", job, "--format", "%C").stdout.split() == ["4"]
    warned = save_on_usr1(solver, lambda: run("scancel", "--signal", "USR1", job), workflow)
    cancelled = save_on_sigterm(solver, lambda: run("scancel", job), workflow)

    solver = held_solver(workflow)
    job = solver.environ()["SLURM_JOB_ID"]
    timed_out = save_on_sigterm(solver, lambda: hold_until_out_of_time(solver, job), workflow)

    assert workflow.wait(timeout=300) == 0
    assert run("sacct", "--noheader", "-X", "--job", job, "--format", "State").stdout.split() == ["TIMEOUT"]
    assert 0 < warned < cancelled < timed_out == record("results/map.fits")["resumed_from_iteration"]
    command(BY_HAND)
    assert fits_values("results/map.fits") == pytest.approx(fits_values("whole.fits"), abs=1e-4)


@pytest.mark.parametrize("allocation", ["-n 1 -c 4", "-N 2 -n 4"])
def test_ranks_start_from_a_shell_that_srun_started(allocation):
    write_by_hand("tod.h5", {"a/0": noisy_chunk(2000)})
    configure({"ranks": 2}, nside=4)
    line = "skyloom run --quiet all -- results/cl.ecsv"
    run("timeout", 200, "srun", *allocation.split(), "bash", "-c", f'[ "$SLURM_PROCID" != 0 ] || {line}')
    assert [record(f"results/{name}")["ranks"] for name in ("map.fits", "cl.ecsv")] == [2, 1]


@pytest.mark.parametrize("interface", ["none", "pmix"])
def test_srun_without_pmi_is_explained(interface):
    write_by_hand("tod.h5", {"a/0": noisy_chunk(2000)})
    done = run(
        *f"srun --mpi={interface} -n 2 skyloom map tod.h5 --nside 4 --output out.fits".split(),
        check=False,
    )
    assert done.returncode != 0
    assert done.stderr.count("launcher does not match") == 1


@pytest.mark.parametrize("line", ["import tod.h5", "map tod.h5 --nside 32", "noise tod.h5 --nside 4"])
@pytest.mark.parametrize("free_kb", [0, 60])
def test_a_full_disk_leaves_nothing_and_a_rerun_succeeds(line, free_kb):
    write_by_hand("tod.h5", {"a/0": noisy_chunk(20_000)})
    Path("disk").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", "disk")
    try:
        Path("disk/filler").write_bytes(bytes(shutil.disk_usage("disk").free - 1024 * free_kb))
        done = command(f"{line} --output disk/out.dat", check=False)
        if done.returncode or free_kb < 60:  # the noise file is small enough for the largest space
            assert_refused(done, "disk/out.dat", "free some space")
            assert [path.name for path in Path("disk").iterdir()] == ["filler"]
        Path("disk/filler").unlink()
        command(f"{line} --output disk/out.dat")
        command(f"{line} --output whole.dat")
        assert describe(Path("disk/out.dat"))[1:] == describe(Path("whole.dat"))[1:]
    finally:
        run("umount", "disk")
