"""Tell from the launcher's variables whether this process is one of several ranks, and join them through MPI."""

import contextlib
import os
import sys
import warnings
from typing import Any

from skyloom.core.errors import Refusal

# The variables for a rank and for the number of ranks. An mpiexec inside an srun inherits srun's, so SLURM's are last.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_ID", ""),  # MPICH's mpiexec -pmi-port tells no size
    ("PALS_RANKID", "PMI_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("ALPS_APP_PE", "SLURM_STEP_NUM_TASKS"),
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),
)


class StrayRank(Refusal):
    """Raised on a rank other than the first, of a fault that the first cannot see."""


def announced() -> tuple[int, int | None]:
    """This process's rank and the number of ranks, as the launcher tells them. None: a launcher does not say."""
    for rank_name, size_name in _LAUNCHERS:
        if (rank := _number(rank_name)) is not None:
            return rank, _number(size_name)
    sizes = (_number(size_name) for _, size_name in _LAUNCHERS)
    return _number("SLURM_PROCID") or 0, next(filter(None, sizes), 1)


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None


def join(asked: int | None) -> Any:
    """The MPI communicator, or None for one rank. ``asked`` is the option --ranks."""
    rank, size = announced()
    expected = asked or size
    if asked == 1 and rank:
        raise StrayRank(
            f"'--ranks' is 1, but the launcher started this as rank {rank}, and each rank would write the same file; "
            "leave the option out, or start one process"
        )
    if expected == 1:
        return None
    try:
        comm = _start_mpi()
    except Refusal as error:
        fault = str(error)
    else:
        if comm.size == expected or (expected is None and comm.size > 1):
            return comm
        from mpi4py import MPI

        fault = (
            f"MPI joined {comm.size}: the launcher does not match the library ({MPI.get_vendor()[0]}); "
            "use that library's mpiexec, or set compute.launcher, e.g. to 'srun --mpi=pmi2'"
        )
    if expected is None:
        # The first process cannot tell whether it has company. It alone goes on, so that a file has one writer.
        if rank == 0:
            return None
        raise StrayRank(f"this is rank {rank} of several 'ranks', but {fault}")
    alone = "" if asked else "; to run alone, as in a shell that srun started, write `skyloom --ranks 1 ...`"
    raise Refusal(f"{expected} 'ranks' were expected, but {fault}{alone}")


def _start_mpi() -> Any:
    try:
        import mpi4py

        # Started below, once we know which library has been loaded: a failed start aborts without a word of advice.
        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        warnings.filterwarnings("ignore", "suspicious MPI")  # `join` explains it
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise Refusal(
            "no MPI library loads; load your cluster's MPI module, install skyloom's extra `mpich`, or use one rank"
        ) from error
    if not MPI.Is_initialized():
        if _is_mpich_wheel():
            _prepare_mpich_wheel()
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    return MPI.COMM_WORLD


def _is_mpich_wheel() -> bool:
    """Whether the library in use is that of the extra `mpich`, and not a site's own."""
    import ctypes
    from pathlib import Path

    folder = Path(sys.prefix, "lib")
    with contextlib.suppress(OSError):
        ctypes.CDLL(str(folder / "libmpi.so.12"), os.RTLD_NOLOAD | os.RTLD_LAZY)  # fails unless loaded already
        return any(any(Path(place).glob("mpich-*.dist-info")) for place in sys.path)
    return False


def _prepare_mpich_wheel() -> None:
    if "SLURM_STEP_ID" in os.environ:
        # MPICH 5.0.2 pads its UCX address with stale heap bytes, which can overflow a request to SLURM's PMI-2.
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
    # The wheel speaks PMI but not PMIx, and aborts at the sight of PMIx's variables.
    if "PMIX_RANK" in os.environ and not {"PMI_FD", "PMI_PORT"} & os.environ.keys():
        raise Refusal(
            "the launcher does not match the library: it speaks PMIx, and the extra `mpich` does not; "
            "use 'srun --mpi=pmi2' or the mpiexec beside skyloom, or name your cluster's MPI library in MPI4PY_LIBMPI"
        )
    for name in [name for name in os.environ if name.startswith("PMIX_")]:
        del os.environ[name]  # left by an outer srun
