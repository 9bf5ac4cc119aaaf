"""Two ranks under a real Open MPI, which open-mpi.sh installs as an environment module."""

import json
import os
from pathlib import Path

import pytest
from cluster.solving import configure
from support import command, fits_values, noisy_chunk, record, run, write_by_hand

PREFIX = os.environ.get("SKYLOOM_TEST_OPEN_MPI")
pytestmark = pytest.mark.skipif(not PREFIX, reason="needs open-mpi.sh")
MAP = "map tod.h5 --nside 8 --tolerance 1e-11"
# Python runs this as it starts. Each rank then leaves a note of how it ran.
WITNESS = """import atexit, json, os, sys

@atexit.register
def note():
    if MPI := sys.modules.get("mpi4py.MPI"):
        with open(f"rank.{os.getpid()}", "w") as file:
            json.dump([MPI.get_vendor()[0], len(os.sched_getaffinity(0)), os.environ["OPENBLAS_NUM_THREADS"]], file)
"""


@pytest.fixture(autouse=True)
def site(in_empty_folder, monkeypatch):
    write_by_hand("tod.h5", {"a/0": noisy_chunk(300_000, nside=8)})
    Path("sitecustomize.py").write_text(WITNESS)
    variables = {"MODULESHOME": "/usr/share/modules", "MODULEPATH": f"{PREFIX}/modules", "PYTHONPATH": str(Path.cwd())}
    variables |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    variables |= {"OMPI_MCA_mpi_yield_when_idle": "1", "PRTE_MCA_rmaps_default_mapping_policy": "hwthread:hwtcpus"}
    for name, value in variables.items():
        monkeypatch.setenv(name, value)


def witnessed():
    return [json.loads(path.read_text()) for path in Path().glob("rank.*")]


def assert_one_ranks_map(path):
    command(f"{MAP} --output one.fits")
    assert record(path)["ranks"] == 2
    assert fits_values(path) == pytest.approx(fits_values("one.fits"), abs=1e-6)


@pytest.mark.parametrize(("module", "vendor"), [("openmpi", "Open MPI"), ("other", "MPICH")])
def test_a_workflow_takes_the_mpi_of_its_modules_and_leaves_ranks_unbound(module, vendor):
    configure({"ranks": 2, "threads": 2, "modules": [module]}, nside=8, tolerance=1e-11)
    command("run results/map.fits")
    assert witnessed() == [[vendor, len(os.sched_getaffinity(0)), "1"]] * 2
    assert_one_ranks_map("results/map.fits")


def test_the_mpich_wheel_under_this_launcher_is_explained():
    done = run(f"{PREFIX}/bin/mpiexec", "-n", 2, "skyloom", *MAP.split(), "--output", "out.fits", check=False)
    assert done.returncode != 0
    assert not Path("out.fits").exists()
    assert done.stderr.count("it speaks PMIx") == 1, done.stderr


@pytest.mark.skipif(not os.environ.get("SKYLOOM_TEST_CLUSTER"), reason="needs slurm-local.sh")
def test_two_nodes_join_through_slurms_pmix(monkeypatch):
    monkeypatch.setenv("MPI4PY_LIBMPI", f"{PREFIX}/lib")
    monkeypatch.setenv("OMPI_MCA_btl", "self,tcp")  # the two nodes are one machine, with loopback only
    monkeypatch.setenv("OMPI_MCA_btl_tcp_if_include", "lo")
    run(*f"srun --mpi=pmix --kill-on-bad-exit -N 2 -n 2 skyloom {MAP} --output out.fits".split())
    assert [vendor for vendor, *_ in witnessed()] == ["Open MPI"] * 2
    assert_one_ranks_map("out.fits")
