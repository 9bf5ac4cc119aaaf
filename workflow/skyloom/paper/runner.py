"""Run an experiment, and keep its figure and claims."""

from collections.abc import Sequence
from pathlib import Path

from skyloom.core.errors import Refusal, nearest
from skyloom.core.tables import read_table, write_table
from skyloom.paper import EXPERIMENTS, noise_only, performance, signal_only
from skyloom.paper.lab import Claim, Lab
from skyloom.plots.canvas import save

_SHRINK = {"full": 1, "small": 8}


def run_experiment(name: str, scale: str, output: Path, threads: int) -> None:
    if name not in (*EXPERIMENTS, "mission"):
        raise Refusal(f"there is no 'experiment' {name!r}; {nearest(name, [*EXPERIMENTS, 'mission', 'claims'])}")
    lab = Lab(_SHRINK[scale], threads)
    experiment = next(
        getattr(module, name) for module in (performance, signal_only, noise_only) if hasattr(module, name)
    )
    save(experiment(lab), output.with_suffix(".png"))
    _write(lab.claims, output)


def join_claims(tables: Sequence[Path], output: Path) -> None:
    if not tables:
        raise Refusal(f"{output}: no tables to join; name the experiments' .ecsv files")
    _write(
        [Claim(*(str(cell or "") for cell in row)) for path in tables for row in read_table(path).filled("")], output
    )


def _write(claims: Sequence[Claim], output: Path) -> None:
    write_table(output, "claims", dict(zip(Claim._fields, zip(*claims, strict=True), strict=True)))
