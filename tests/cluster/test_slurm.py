"""On a real two-node SLURM, and a really full disk. Both need root, so only .ci/run sets SKYLOOM_TEST_CLUSTER."""

import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest
import yaml
from skyloom.commands.describe import describe
from support import ROOT, assert_refused, command, fits_values, noisy_chunk, record, run, write_by_hand

pytestmark = pytest.mark.skipif(not os.environ.get("SKYLOOM_TEST_CLUSTER"), reason="needs root and slurm-local.sh")
SUBMIT = "run --workflow-profile slurm --slurm-init-seconds-before-status-checks 2 --seconds-between-status-checks 2"
TWO_NODES = {"ranks": 2, "nodes": 2, "partition": "debug"}


def test_pipeline_across_two_nodes_equals_the_local_run():
    config = yaml.safe_load((ROOT / "tests/workflow/tiny.yaml").read_text()) | {"splits": None}
    config |= {"ensemble": {"realisations": 3}, "average": {"enabled": False}}
    for name, compute, line in (("local", {}, "run"), ("cluster", TWO_NODES, SUBMIT)):
        Path("config.yaml").write_text(yaml.safe_dump(config | {"compute": compute, "output_dir": name}))
        command(line, "--", "ensemble")
    assert record("cluster/map.fits")["ranks"] == 2
    assert "n[1-2]" in run("sacct", "--noheader", "--format", "NodeList").stdout
    assert record("cluster/ensemble/batches/1-3.h5")["ranks"] == 2
    for name in ("map.fits", "ensemble/sum_variance.fits"):
        assert fits_values(f"cluster/{name}") == pytest.approx(fits_values(f"local/{name}"), rel=1e-4, abs=1e-3)


def test_mpi_starts_whatever_the_heap_holds():
    program = """import os
from skyloom.commands.launch import world
kept = [os.urandom(size) for size in range(520, 4000, 8) for _ in range(6)][::2]
assert world(2).allreduce(1) == 2"""
    run(*"timeout 30 srun --mpi=pmi2 --kill-on-bad-exit -N 2 -n 2 python -c".split(), program)


def test_a_cancelled_solve_is_retried_from_its_checkpoint():
    write_by_hand("tod.h5", {"a/0": noisy_chunk(3_000_000, knee_hz=3.0, alpha=-2.0)})
    options = {"nside": 64, "tolerance": 1e-10, "preconditioner": "diagonal", "checkpoint_seconds": 0.3}
    config = {"input": {"files": ["tod.h5"]}, "noise": {"model": "true"}, "map": options, "compute": TWO_NODES}
    Path("config.yaml").write_text(yaml.safe_dump(config))
    process = subprocess.Popen(["skyloom", *SUBMIT.split(), "--", "results/map.fits"])
    while not Path("results/map.fits.checkpoint").exists():
        assert process.poll() is None
        time.sleep(0.02)
    run("scancel", "--partition", "debug")
    assert process.wait(timeout=300) == 0
    assert record("results/map.fits")["resumed_from_iteration"] > 0
    command("map tod.h5 --nside 64 --tolerance 1e-10 --preconditioner diagonal --output whole.fits")
    assert fits_values("results/map.fits") == pytest.approx(fits_values("whole.fits"), abs=1e-4)


def test_srun_without_pmi_is_explained():
    write_by_hand("tod.h5", {"a/0": noisy_chunk(2000)})
    done = run(
        *"srun --mpi=none -n 2 skyloom map tod.h5 --nside 4 --output out.fits".split(),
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
