"""Figures of how a run went: the solver's convergence, and what each stage cost."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from skyloom.plots.canvas import panels
from skyloom.plots.notation import number_text
from skyloom.plots.records import by_family, named_records


def convergence_figure(files: Sequence[Path]) -> Figure:
    figure, (axes,) = panels()
    records = named_records(files)
    for name, record in records:
        axes.plot(record["residuals"], ".-", label=name)
    for tolerance in {record["settings"]["tolerance"] for _, record in records}:
        axes.axhline(tolerance, color="grey", linestyle=":", label=f"tolerance, {number_text(tolerance)}")
    axes.set(xlabel="Iteration", ylabel="Relative residual |r| / |b|", yscale="log")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend(frameon=False)
    return figure


def timings_figure(files: Sequence[Path]) -> Figure:
    groups = by_family(named_records(files))
    labels = [f"{name} ({len(jobs)} jobs)" if len(jobs) > 1 else name for name, jobs in groups.items()]
    columns = {
        "Wall-clock time [s]": [sum(job["seconds"] for job in jobs) for jobs in groups.values()],
        "Peak memory [MB]": [max(job["peak_memory_mb"] for job in jobs) for jobs in groups.values()],
    }
    figure, axes = panels(1, 2, (4.5, 1.2 + 0.25 * len(groups)))
    for panel, (quantity, values) in zip(axes, columns.items(), strict=True):
        bars = panel.barh(range(len(groups)), values, tick_label=labels)
        panel.bar_label(bars, fmt=number_text, padding=2, fontsize=8)
        panel.set(xlabel=quantity, xlim=(0, 1.15 * max(values)), ylim=(len(groups) - 0.4, -0.6))
    axes[1].tick_params(labelleft=False)
    return figure
