"""How jobs are started, and what they ask of the scheduler."""

import atexit
import gc
import os
import shlex
import sys
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from skyloom.config.schema import Config
from skyloom.config.signals import STAGE_WORDS, forward_signals
from skyloom.core.parallel import available_cores, mpi_launcher

_CLUSTER_THREADS = 4  # of a submitted one-rank job; the login node's cores say nothing of the other nodes'
_BUSY_CORES = "busy_cores"  # a resource that counts ranks times threads, where Snakemake counts threads only
_MODULES_SCRIPT = Path(__file__).with_name("modules.sh")


class Jobs:
    def __init__(self, config: Config, input_files: Sequence[str]) -> None:
        self.config, self._files = config, input_files
        self._workflow: Any = None

    def attach(self, workflow: Any) -> None:
        """Fit the jobs to the Snakemake that is reading the rules."""
        self._workflow = workflow
        if workflow.modifier.parent_modifier is None:  # not a module of someone else's workflow
            atexit.register(gc.freeze)  # the collector's last sweep would take a fifth of a short run
        if workflow.remote_exec or "SLURM_JOB_ID" in os.environ:
            forward_signals()
        if cores := workflow.resource_settings.cores:
            workflow.register_resource(_BUSY_CORES, cores)
            workflow.resource_scopes[_BUSY_CORES] = "local"  # no limit on the jobs that are submitted

    @property
    def _submitted(self) -> bool:
        """Whether jobs go to a scheduler, or this is one that did. Known only after the rules have been read."""
        return self._workflow is not None and (self._workflow.non_local_exec or self._workflow.remote_exec)

    @cached_property
    def samples(self) -> float:
        """Of the full stream; for input files, judged by their size."""
        survey = self.config.simulation
        if self._files:
            return sum(Path(path).stat().st_size for path in self._files) / 4
        period_s = 60 / survey.spinner.spin_rpm if survey.circles else survey.period_s
        return survey.periods * period_s * survey.sample_rate_hz * len(survey.detectors)

    def threads(self, wildcards: Any) -> int:
        """Of each rank."""
        compute = self.config.compute
        if compute.threads or compute.ranks > 1:
            return compute.threads or 1
        return _CLUSTER_THREADS if self._submitted else available_cores()

    def resources(
        self,
        *,
        parallel: bool = False,
        solves: float | Callable[[Any], float] = 0,
        spectra: int = 0,
        bytes_a_sample: int = 0,
    ) -> dict[str, Any]:
        """Memory and time from the size of the data, doubled on each retry, for a job of so many maps and spectra."""
        config, compute = self.config, self.config.compute
        ranks, stokes = compute.ranks if parallel else 1, len(config.map.stokes)
        pixels = 12 * max(config.map.nside, config.simulation.sky.nside) ** 2
        memory_mb = ranks * (1000 + 200e-6 * stokes * pixels) + bool(solves) * (6 + 4 * stokes) * 1e-6 * self.samples
        memory_mb += bytes_a_sample * 1e-6 * self.samples
        beam_minutes = 0.0  # for each solve
        if config.map.deconvolve_beams or config.simulation.beams:  # each rank tabulates one beam at a time
            memory_mb += ranks * 3e-3 * pixels + bool(solves) * 32e-6 * self.samples
            beams_a_rank = max(4, len(config.simulation.detectors) / ranks)
            beam_minutes = 4e-7 * self.samples / ranks + 3e-7 * config.map.nside**3 * beams_a_rank
        if config.paper:
            memory_mb = 12000 if config.paper == "full" else 2000

        def minutes(wildcards: Any, attempt: int) -> int:
            passes = 1 + (solves(wildcards) if callable(solves) else solves)
            # A solve must outlast the default ten minutes between checkpoints, in case no signal reaches it.
            least = (13 if solves else 10) + 80 * (config.paper == "full")
            work = passes * 1e-8 * self.samples + spectra * 2e-10 * config.map.nside**3
            return round((least + stokes * work / ranks + (passes - 1) * beam_minutes) * 2 ** (attempt - 1))

        def node_mb(wildcards: Any, attempt: int) -> int:
            """The least that one machine must have: a local run holds all the ranks, a cluster's node perhaps one."""
            return round(memory_mb / (ranks if self._submitted else 1) * 2 ** (attempt - 1))

        def per_cpu_mb(wildcards: Any, attempt: int, threads: int = 1, rulename: str = "") -> int | None:
            """What SLURM is asked for instead, since it may put any number of the ranks on a node."""
            return None if self._memory_is_set(rulename) else round(memory_mb / ranks / threads * 2 ** (attempt - 1))

        wanted: dict[str, Any] = {
            "mem_mb": node_mb,
            "runtime": minutes,
            _BUSY_CORES: lambda wildcards, threads: ranks * threads,
            "slurm_account": compute.account,
            "slurm_partition": compute.partition,
        }
        if ranks > 1:  # the SLURM plugin rejects `mpi` with one task
            launcher = compute.launcher or mpi_launcher(site_library=bool(compute.modules)) or "mpiexec"
            wanted |= {"mpi": launcher, "tasks": ranks, "nodes": compute.nodes, "mem_mb_per_cpu": per_cpu_mb}
        return {name: value for name, value in wanted.items() if value is not None}

    def _memory_is_set(self, rule: str) -> bool:
        """Whether the user gave the rule a memory with --set-resources, over which one per CPU would win."""
        given = self._workflow.resource_settings.overwrite_resources if self._workflow else {}
        return any(name in given.get(rule, ()) for name in ("mem", "mem_mb", "mem_mib"))

    def command(self, wildcards: Any, threads: int, resources: Any) -> str:
        """The start of every rule's shell command. Taking ``resources`` keeps it from triggering reruns."""
        # Some sites signal every process of a job. The shell and `tee` must last until the stage has saved.
        steps = ["trap '' USR1 TERM"]
        if modules := self.config.compute.modules:
            steps += [f"python_prefix={shlex.quote(sys.prefix)}", shlex.join([".", str(_MODULES_SCRIPT), *modules])]
        # Snakemake would give BLAS the rule's threads, which spin against skyloom's own.
        defaults, start, ranks = {"OPENBLAS_NUM_THREADS": "1"}, [], "1"
        if launcher := resources.get("mpi"):
            ranks = str(resources.tasks)
            start = [*shlex.split(launcher), "-n", ranks]
            if any(Path(word).name == "srun" for word in start):
                start += ["-c", str(threads)]
            # Open MPI 5 and 4 would bind all threads of a rank to one core. Not every mpiexec takes --bind-to.
            defaults |= dict.fromkeys(
                ("PRTE_MCA_hwloc_default_binding_policy", "OMPI_MCA_hwloc_base_binding_policy"), "none"
            )
        steps.append(
            shlex.join(["export", *(f"{name}={os.environ.get(name, value)}" for name, value in defaults.items())])
        )
        return " && ".join([*steps, shlex.join([*start, sys.executable, *STAGE_WORDS, "--ranks", ranks])])
