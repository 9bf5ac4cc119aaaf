"""What the cleaning did: where it acted in each detector, and its strongest events."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from skyloom.core.errors import listed
from skyloom.plots.canvas import thinned
from skyloom.plots.notation import with_unit
from skyloom.plots.records import record_of

_COLOURS = {"spike": "C0", "interference": "C1", "step": "C3", "stuck": "C7", "dropout": "C4"}
_MOST_LABELS, _MOST_LETTERS = 20, 22


def cleaning_figure(files: Sequence[Path]) -> Figure:
    record = record_of(files[0])
    detectors, dropped, events, examples = (record[key] for key in ("detectors", "dropped", "events", "examples"))
    rows = -(-len(examples) // 3)
    heights = [1.9 + 0.2 * min(len(detectors), _MOST_LABELS), 2.5 * rows or 0.01]
    figure = Figure(figsize=(11, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=heights)
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    overview, names = above.add_subplot(), {name: row for row, name in enumerate(detectors)}
    for shift, (kind, colour) in enumerate(_COLOURS.items()):
        if own := [event for event in events if event["kind"] == kind]:
            places = [event["chunk_first_sample"] + event["start"] for event in own]
            lanes = [names[event["detector"]] + 0.1 * (shift - 2) for event in own]
            overview.plot(places, lanes, "|", color=colour, label=f"{kind}: {len(own)}")
    labelled = thinned(list(detectors), _MOST_LABELS)
    shares = [sum(detectors[name].get(kind, 0) for kind in _COLOURS) / detectors[name]["samples"] for name in labelled]
    overview.set_yticks(
        [names[name] for name in labelled], [f"{n:.24} ({s:.2%})" for n, s in zip(labelled, shares, strict=True)]
    )
    overview.set(
        xlim=(0, max(own["samples"] for own in detectors.values())),
        ylim=(len(names) - 0.5, -0.5),
        xlabel="Sample of the detector",
        ylabel="Detector\n(share flagged)",
    )
    title = f"Dropped: {listed(dropped, 8)}" if dropped else "No detector was dropped"
    overview.set_title(title, fontsize=10, wrap=True)
    if events:
        overview.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    else:
        overview.text(0.5, 0.5, "nothing was flagged", ha="center", transform=overview.transAxes)
    for number, example in enumerate(examples, 1):
        axes, residual = below.add_subplot(rows, 3, number), np.array(example["residual"])
        axes.plot(example["shown_from"] + np.arange(len(residual)), residual - np.median(residual), "k", linewidth=0.7)
        axes.axvspan(example["start"] - 0.5, example["stop"] - 0.5, color=_COLOURS[example["kind"]], alpha=0.25)
        axes.set_xlabel(f"Sample of chunk {_end_of(example['chunk'])}", fontsize=9)
        axes.set_ylabel(with_unit("Data less sky", record["unit"]), fontsize=9)
        strength = f"{example['sigmas']:.0f}\N{GREEK SMALL LETTER SIGMA}"
        axes.set_title(f"{example['detector']:.24}: {example['kind']}, {strength}", fontsize=10)
    return figure


def _end_of(name: str) -> str:
    """Chunks' names usually differ at their ends."""
    return name if len(name) <= _MOST_LETTERS else f"…{name[1 - _MOST_LETTERS :]}"
