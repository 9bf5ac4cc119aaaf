"""MPI ranks and the threads within each. Without a launcher, MPI is never loaded."""

import logging
import os
import shlex
import shutil
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from skyloom.core.arrays import Array, slabs
from skyloom.core.errors import Refusal

T = TypeVar("T")
R = TypeVar("R")

log = logging.getLogger("skyloom")
_QUIET_S = 2
_VECTOR_PART = 1 << 17


def _allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def available_cores() -> int:
    return len(_allowed_cores())


def share_of_cores(own: set[int], on_node: Sequence[set[int]]) -> int:
    """A rank's fair number of threads. A core counts in part if other ranks on the node may use it too."""
    users = Counter(core for cores in on_node for core in cores)
    return max(1, int(sum(1 / users[core] for core in own) + 1e-9))


def mpi_launcher(site_library: bool = False) -> str | None:
    """The shell words that start ranks here, if any do. A site's library needs its own mpiexec, not Python's."""
    site_library |= "MPI4PY_LIBMPI" in os.environ
    bundled = None if site_library else shutil.which("mpiexec", path=Path(sys.executable).parent)
    if "SLURM_JOB_ID" not in os.environ:
        return shlex.quote(bundled) if bundled else shutil.which("mpiexec") and "mpiexec"
    srun = "srun --mpi=pmi2 --kill-on-bad-exit"  # else the others wait for ever for a rank that died
    if "SLURM_STEP_ID" not in os.environ:
        return srun
    # An srun started this process, and holds the job's cores. Another would wait for them for ever.
    if bundled and os.environ.get("SLURM_JOB_NUM_NODES") == "1":
        return f"env HYDRA_RMK=user HYDRA_LAUNCHER=fork {shlex.quote(bundled)}"
    return f"{srun} --overlap"


class Team:
    """The ranks of an mpi4py communicator (one rank for None), each with ``threads`` threads."""

    def __init__(self, comm: Any = None, threads: int | None = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        node, cores = os.uname().nodename, _allowed_cores()
        on_node = [allowed for name, allowed in self.gather((node, cores)) if name == node]
        self.ranks_on_node = len(on_node)
        self.threads = threads or share_of_cores(cores, on_node)
        self._pool = ThreadPoolExecutor(self.threads)

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return [value] if self.size == 1 else self.comm.allgather(value)

    def gather_on_root(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and an empty list elsewhere."""
        if self.size == 1:
            return [value]
        from mpi4py.util.pkl5 import Intracomm  # plain gather stops at 2 GB

        return Intracomm(self.comm).gather(value) or []

    def sum(self, values: Any) -> Array:
        local = np.array(values, dtype=float)
        if self.size == 1:
            return local
        total = np.empty_like(local)
        self.comm.Allreduce(local, total)
        return total

    @contextmanager
    def together(self) -> Iterator[None]:
        """A stretch without communication in which a refusal on one rank becomes one on all."""
        failure: Exception | None = None
        try:
            yield
        except (Refusal, OSError) as error:
            failure = error
        for error_of_rank in self.gather(failure):
            if error_of_rank is not None:
                raise error_of_rank

    def on_root(self, action: Callable[[], R]) -> R:
        """Run ``action`` on rank 0 and hand its result, or its refusal, to all."""
        result: Any = None
        with self.together():
            if self.rank == 0:
                result = action()
        return result if self.size == 1 else self.comm.bcast(result)

    def share(self, items: Sequence[T], costs: Sequence[float]) -> Sequence[T]:
        """This rank's contiguous share of the items."""
        return split_evenly(items, costs, self.size)[self.rank]

    def map(self, work: Callable[[T], R], items: Sequence[T], label: str | None = None) -> list[R]:
        """``work`` on each local item, by this rank's threads. A label shows progress."""
        if self.threads == 1 or len(items) == 1:
            return [work(item) for item in self._progress(items, label)]
        futures = [self._pool.submit(work, item) for item in items]
        try:
            return [future.result() for future in self._progress(futures, label)]
        except BaseException:
            for future in futures:
                future.cancel()
            wait(futures)
            raise

    def in_slices(self, work: Callable[[slice], R], length: int) -> list[R]:
        """``work`` on parts of a vector, by this rank's threads. The parts do not depend on their number."""
        if length <= _VECTOR_PART:
            return [work(slice(0, length))]
        parts = [slice(*span) for span in slabs(0, length, _VECTOR_PART)]
        shares = split_evenly(parts, [1] * len(parts), self.threads)
        return [result for results in self.map(lambda own: list(map(work, own)), shares) for result in results]

    def _progress(self, items: Sequence[T], label: str | None) -> Iterator[T]:
        shown, began = label and not self.rank and log.isEnabledFor(logging.INFO), time.monotonic()
        for done, item in enumerate(items):
            if shown and time.monotonic() - began > _QUIET_S:
                from tqdm import tqdm  # quick work need not wait for this import

                pause_s = 0.2 if sys.stdout.isatty() else 10
                yield from tqdm(items[done:], label, len(items), initial=done, mininterval=pause_s, file=sys.stdout)
                return
            yield item


def split_evenly(items: Sequence[T], costs: Sequence[float], parts: int) -> list[Sequence[T]]:
    """Cut a sequence into contiguous parts of nearly equal cost; some may be empty."""
    cost = np.asarray(costs, dtype=float)
    edges = np.searchsorted(np.cumsum(cost) - cost / 2, np.linspace(0, cost.sum(), parts + 1))
    edges[-1] = len(items)
    return [items[edges[part] : edges[part + 1]] for part in range(parts)]
