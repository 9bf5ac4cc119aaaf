"""What launchers tell a process, and how ranks share cores and a file. No scheduler is needed."""

import os
import sys

import numpy as np
import pytest
import skyloom as sl
from skyloom.commands.world import announced
from skyloom.core.parallel import share_of_cores
from support import assert_refused, command, noisy_chunk, record, run, write_by_hand

MAP = "map tod.h5 --nside 4 --method binned --output out.fits"
IN_SRUN_SHELL = {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
PMIX = {"PMIX_RANK": "0", "PMIX_NAMESPACE": "slurm.pmix.1.0", "PMIX_VERSION": "4.2.2"}


@pytest.fixture
def tod():
    write_by_hand("tod.h5", {"a/0": noisy_chunk(2000)})


@pytest.mark.parametrize(
    ("variables", "place"),
    [
        ("", (0, 1)),
        ("SLURM_PROCID=0 SLURM_NTASKS=8", (0, 1)),  # a batch script
        ("SLURM_PROCID=3 SLURM_STEP_NUM_TASKS=8", (3, 8)),
        ("SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=1 PMIX_RANK=0", (0, 1)),
        ("PMIX_RANK=2", (2, None)),
        ("SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=1 PMI_RANK=3 PMI_SIZE=4", (3, 4)),
        ("SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=1 PMI_ID=3", (3, None)),
        ("PMI_RANK=0 PMI_SIZE=1 OMPI_COMM_WORLD_RANK=1 OMPI_COMM_WORLD_SIZE=2", (1, 2)),
        ("PALS_RANKID=5", (5, None)),
        ("ALPS_APP_PE=5", (5, None)),
        ("PMI_RANK= PMI_SIZE=", (0, 1)),
    ],
)
def test_the_innermost_launcher_is_heard(monkeypatch, variables, place):
    monkeypatch.setattr(os, "environ", dict(word.split("=") for word in variables.split()))
    assert announced() == place


def test_ranks_join_when_the_launcher_tells_no_size(tod):
    run("mpiexec", "-pmi-port", "-n", 2, "skyloom", *MAP.split())
    assert record("out.fits")["ranks"] == 2


def test_of_copies_that_cannot_join_only_the_first_writes(tod):
    assert_refused(command(MAP, env=os.environ | {"PALS_RANKID": "1"}, check=False), "rank 1", "launcher")
    command(MAP, env=os.environ | {"PALS_RANKID": "0"})
    assert record("out.fits")["ranks"] == 1


def test_one_rank_can_be_asked_for_in_a_shell_that_srun_started(tod):
    shell = os.environ | IN_SRUN_SHELL | PMIX
    assert_refused(command(MAP, env=shell, check=False), "PMIx", "--ranks 1")
    assert_refused(command(f"--ranks 1 {MAP}", env=shell | {"PMIX_RANK": "2"}, check=False), "rank 2", "same file")
    command(f"--ranks 1 {MAP}", env=shell)
    assert record("out.fits")["ranks"] == 1
    command(MAP, env=shell, ranks=2)
    assert record("out.fits")["ranks"] == 2


@pytest.mark.parametrize(
    ("masks", "threads"),
    [
        ([range(16)] * 4, 4),
        ([range(8), range(8, 16)], 8),
        ([range(8), range(8), range(8, 16), range(8, 16)], 4),
        ([range(9)] * 3, 3),
        ([range(2)] * 5, 1),
    ],
)
def test_cores_are_divided_only_among_the_ranks_that_share_them(masks, threads):
    assert share_of_cores(set(masks[0]), [set(mask) for mask in masks]) == threads


def test_a_bound_rank_keeps_all_its_cores():
    """Two real ranks, told that each is bound to eight cores of its own."""
    program = """import os
from mpi4py.MPI import COMM_WORLD as comm
from skyloom.core.parallel import Team
os.sched_getaffinity = lambda _: set(range(8 * comm.rank, 8 * comm.rank + 8))
assert Team(comm).threads == 8"""
    run(sys.executable, "-c", program, ranks=2)


def test_ranks_write_a_shared_file_so_that_nfs_cannot_widen_their_writes():
    chunk = noisy_chunk(600_001)
    write_by_hand("tod.h5", {"a/0": chunk})
    program = """import fcntl, os
import skyloom as sl
from mpi4py.MPI import COMM_WORLD as comm
modes, pwrite = set(), os.pwrite
def watched(file, *rest):
    modes.add(fcntl.fcntl(file, fcntl.F_GETFL) & (os.O_ACCMODE | os.O_DSYNC))
    return pwrite(file, *rest)
os.pwrite = watched
sl.write_stream("out.h5", sl.read_stream("tod.h5"), comm=comm)
assert modes == {os.O_WRONLY | os.O_DSYNC}, modes"""
    run(sys.executable, "-c", program, ranks=2)
    assert np.array_equal(sl.read_stream("out.h5").chunks[0].signal[:], chunk["signal"])
