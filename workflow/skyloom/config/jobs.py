"""How jobs are started, and what they ask of the scheduler."""

import shlex
import sys
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from skyloom.config.schema import Config
from skyloom.core.parallel import available_cores, mpi_launcher


class Jobs:
    def __init__(self, config: Config, input_files: Sequence[str]) -> None:
        self.config, self._files = config, input_files

    @cached_property
    def samples(self) -> float:
        """Of the full stream; for input files, judged by their size."""
        survey = self.config.simulation
        if self._files:
            return sum(Path(path).stat().st_size for path in self._files) / 4
        period_s = 60 / survey.spinner.spin_rpm if survey.circles else survey.period_s
        return survey.periods * period_s * survey.sample_rate_hz * len(survey.detectors)

    @property
    def threads(self) -> int:
        return self.config.compute.threads or (available_cores() if self.config.compute.ranks == 1 else 1)

    def resources(self, *, parallel: bool = False, solves: float | Callable[[Any], float] = 0) -> dict[str, Any]:
        """Memory and time from the size of the data, doubled on each retry. ``solves`` counts a job's maps."""
        config, compute = self.config, self.config.compute
        ranks, stokes = compute.ranks if parallel else 1, len(config.map.stokes)
        pixels = 12 * max(config.map.nside, config.simulation.sky.nside) ** 2
        memory_mb = ranks * (1000 + 200e-6 * stokes * pixels) + bool(solves) * (6 + 4 * stokes) * 1e-6 * self.samples
        if config.paper:
            memory_mb = 12000 if config.paper == "full" else 2000

        def minutes(wildcards: Any, attempt: int) -> int:
            passes = 1 + (solves(wildcards) if callable(solves) else solves)
            return round(
                (10 + 80 * (config.paper == "full") + passes * 1e-8 * stokes * self.samples / ranks)
                * 2 ** (attempt - 1)
            )

        wanted: dict[str, Any] = {
            "mem_mb": lambda wildcards, attempt: round(
                memory_mb / (compute.nodes or 1 if ranks > 1 else 1) * 2 ** (attempt - 1)
            ),
            "runtime": minutes,
            "slurm_account": compute.account,
            "slurm_partition": compute.partition,
        }
        if ranks > 1:  # the SLURM plugin rejects `mpi` with one task
            wanted |= {"mpi": compute.launcher or mpi_launcher() or "mpiexec", "tasks": ranks, "nodes": compute.nodes}
        return {name: value for name, value in wanted.items() if value is not None}

    def command(self, wildcards: Any, threads: int, resources: Any) -> str:
        """The start of every rule's shell command. Taking ``resources`` keeps it from triggering reruns."""
        words = [sys.executable, "-m", "skyloom"]
        if launcher := resources.get("mpi"):
            cores = ["-c", str(threads)] if "srun" in launcher else []
            words = [
                *shlex.split(launcher),
                "-n",
                str(resources.tasks),
                *cores,
                *words,
                "--ranks",
                str(resources.tasks),
            ]
        modules = self.config.compute.modules
        return f"module load {shlex.join(modules)} && " * bool(modules) + shlex.join(words)
