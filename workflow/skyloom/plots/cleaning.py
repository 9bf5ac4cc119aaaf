"""What the cleaning did: where it acted in each detector, and its strongest events."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

_COLOURS = {"spike": "C0", "interference": "C1", "step": "C3", "stuck": "C7"}
_MOST_LABELS = 20


def cleaning_figure(
    detectors: dict[str, Any], dropped: dict[str, str], events: list[Any], examples: list[Any], unit: str
) -> Figure:
    """The arguments are the keys of ``skyloom clean``'s record."""
    rows = -(-len(examples) // 3)
    figure = Figure(figsize=(11, 3.2 + 2.3 * rows), layout="constrained")
    grid = figure.add_gridspec(1 + rows, 3)
    overview, names = figure.add_subplot(grid[0, :]), {name: row for row, name in enumerate(detectors)}
    for shift, (kind, colour) in enumerate(_COLOURS.items()):
        if own := [event for event in events if event["kind"] == kind]:
            places = [event["chunk_first_sample"] + event["start"] for event in own]
            heights = [names[event["detector"]] + 0.12 * (shift - 1.5) for event in own]
            overview.plot(places, heights, "|", color=colour, label=f"{kind}: {len(own)}")
    labelled = list(detectors)[:: 1 + len(detectors) // _MOST_LABELS]
    shares = [sum(detectors[name][kind] for kind in _COLOURS) / detectors[name]["samples"] for name in labelled]
    overview.set_yticks(
        [names[name] for name in labelled], [f"{n} ({s:.2%})" for n, s in zip(labelled, shares, strict=True)]
    )
    gone = ", ".join(list(dropped)[:8]) + (f" and {len(dropped) - 8} more" if len(dropped) > 8 else "")
    overview.set(
        xlim=(0, max(own["samples"] for own in detectors.values())),
        ylim=(len(names) - 0.5, -0.5),
        xlabel="sample of the detector",
        ylabel="detector (share flagged)",
        title=f"dropped: {gone}" if dropped else "no detector was dropped",
    )
    if events:
        overview.legend(loc="upper left", bbox_to_anchor=(1, 1))
    else:
        overview.text(0.5, 0.5, "nothing was flagged", ha="center", transform=overview.transAxes)
    for number, example in enumerate(examples):
        axes = figure.add_subplot(grid[1 + number // 3, number % 3])
        axes.plot(example["shown_from"] + np.arange(len(example["residual"])), example["residual"], "k", linewidth=0.7)
        axes.axvspan(example["start"] - 0.5, example["stop"] - 0.5, color=_COLOURS[example["kind"]], alpha=0.35)
        axes.set(xlabel=f"sample of {example['chunk']:.36}", ylabel=f"data less sky [{unit}]")
        axes.set_title(f"{example['detector']}: {example['kind']}, {example['sigmas']:.0f} sigma", fontsize=10)
    return figure
