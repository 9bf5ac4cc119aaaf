"""How much memory the machine and the scheduler allow on this node."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def slurm_grants_bytes(ranks_on_node: int) -> Iterator[int]:
    """What ``--mem`` or ``--mem-per-cpu`` gave to all ranks on this node."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    cpus = number("CPUS_ON_NODE") or ranks_on_node * (number("CPUS_PER_TASK") or 1)
    for granted_mb in (number("MEM_PER_NODE"), number("MEM_PER_CPU") * cpus):
        if granted_mb:  # 0 asks for all there is
            yield granted_mb * 2**20


def cgroup_limits_bytes(root: Path = Path("/")) -> Iterator[int]:
    """The limits of this process's control group and of all above it: a job's is set some levels up."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers:  # version 2
            mount, name = "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        own = PurePosixPath(group.lstrip("/"))
        for level in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # a level may be hidden, or say "max"
                yield int((root / mount / level / name).read_text())
