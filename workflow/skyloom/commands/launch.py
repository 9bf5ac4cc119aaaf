"""Join the MPI world if there is one, and end all ranks cleanly when one fails."""

import logging
import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any

from skyloom.core.errors import Refusal
from skyloom.core.parallel import log

_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
_PATIENCE_S = 5

_failures: Any = None  # a communicator used only for agreeing that all ranks have failed


def world(expected: int | None) -> Any:
    """The MPI communicator, or None for one rank."""
    global _failures
    announced = next((int(os.environ[name]) for name in _SIZE_VARIABLES if name in os.environ), 1)
    expected = expected or announced
    if expected == announced == 1 and "PMIX_RANK" not in os.environ:
        return None
    _avoid_ucx_under_srun()
    try:
        import mpi4py

        mpi4py.rc.thread_level = "funneled"
        warnings.filterwarnings("ignore", "suspicious MPI")  # explained below
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise Refusal(
            f"{expected} 'ranks' were asked for, but no MPI library loads; load your cluster's MPI module, "
            "install skyloom's extra `mpich`, or use one rank"
        ) from error
    comm = MPI.COMM_WORLD
    if expected > 1 and comm.size != expected:
        raise Refusal(
            f"{expected} 'ranks' were expected, but MPI joined {comm.size}: the launcher does not match the library "
            f"({MPI.get_vendor()[0]}); use that library's mpiexec, or set compute.launcher, e.g. to 'srun --mpi=pmi2'"
        )
    _failures = comm.Dup() if comm.size > 1 else None
    return comm


def _avoid_ucx_under_srun() -> None:
    """MPICH 5.0.2 pads its UCX address with stale heap bytes, which can overflow a request to SLURM's PMI-2."""
    if "SLURM_STEP_ID" in os.environ and "MPI4PY_LIBMPI" not in os.environ:
        from importlib.metadata import distributions

        if any(distributions(name="mpich")):  # a site's own library may have no other transport
            os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")


def guarded(command: Callable[[], Any]) -> int:
    """Run a command, and return its exit status."""
    first = next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0"
    # Progress and notices go to standard output, which leaves standard error to the one refusal.
    log.addHandler(logging.StreamHandler(sys.stdout))
    log.setLevel(logging.INFO if first else logging.ERROR)
    signal.signal(signal.SIGUSR1, lambda *_: None)  # SLURM's warning must not kill a stage that cannot save
    try:
        command()
    except (Refusal, MemoryError, OSError) as error:
        message = f"out of memory ({error}); lower nside or --memory-gb" if isinstance(error, MemoryError) else error
        agreed = _all_failed()
        if first or not agreed:
            print(f"skyloom: {message}", file=sys.stderr, flush=True)
        if not agreed:
            _failures.Abort(1)
        return 1
    except Exception:
        if _failures is not None:
            traceback.print_exc()
            _failures.Abort(1)
        raise
    return 0


def _all_failed() -> bool:
    if _failures is None:
        return True
    request, deadline = _failures.Ibarrier(), time.monotonic() + _PATIENCE_S
    while not (done := request.Test()) and time.monotonic() < deadline:
        time.sleep(0.01)
    return done
