"""The figures of the gains and of the time constants."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from skyloom.core.errors import Refusal
from skyloom.instrument.lag import noise_gain
from skyloom.plots.canvas import panels, thinned
from skyloom.plots.notation import number_text, with_unit
from skyloom.plots.records import record_of
from skyloom.streams.lag import without_lag
from skyloom.streams.model import Chunk
from skyloom.streams.reader import read_stream

_MOST_DETECTORS = 8
_SHOWN_TAUS, _FEWEST_SHOWN = 15, 20


def gains_figure(files: Sequence[Path]) -> Figure:
    record = record_of(files[0])
    figure, (above, below) = panels(2, size=(9, 2.9))
    for name in thinned(list(record["gains"]), _MOST_DETECTORS):
        gains, errors, periods = (np.array(record[key][name], float) for key in ("gains", "gain_errors", "periods"))
        places = periods if np.all(np.diff(periods) > 0) else np.arange(len(periods))
        (line,) = above.plot(places, gains, ".-", markersize=2, linewidth=0.7, label=f"{name:.24}")
        above.fill_between(places, gains - errors, gains + errors, color=line.get_color(), alpha=0.3, linewidth=0)
        below.plot(places, 100 * errors / np.abs(gains), ".-", markersize=2, linewidth=0.7)
    below.axhline(100 * record["scale_error"], color="k", linestyle="--", label="common scale")
    above.set(ylabel=with_unit("Gain", record["gain_unit"]))
    below.set(xlabel="Period", ylabel="Error [%]", ylim=(0, None))
    below.sharex(above)
    for axes in (above, below):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def lag_figure(files: Sequence[Path]) -> Figure:
    stream = read_stream(files)
    pairs = sorted(zip(stream.chunks, without_lag(stream).chunks, strict=True), key=lambda pair: len(pair[0]))
    longest = {undone.detector: (own, undone) for own, undone in pairs if undone.undone_time_constant_s}
    if not longest:
        raise Refusal(f"{stream}: no chunk has the attribute 'time_constant_s'; give a stream that does")
    figure, (left, right) = panels(1, 2, size=(5.5, 4.2))
    slowest_first = sorted(longest.values(), key=lambda pair: -pair[1].undone_time_constant_s)
    for _, chunk in thinned(slowest_first, _MOST_DETECTORS):
        frequency_hz, tau_s = np.linspace(0, chunk.sample_rate_hz / 2, 200), chunk.undone_time_constant_s
        label = f"{chunk.detector:.24}: {number_text(tau_s)} s"
        left.plot(frequency_hz, noise_gain(frequency_hz, tau_s) ** -0.5, label=label)
    left.set(xlabel="Frequency [Hz]", ylabel="Share of the amplitude that is recorded", ylim=(0, 1.05), xlim=(0, None))
    left.legend(frameon=False)
    recorded, undone = slowest_first[0]
    start, stop = _around_the_peak(recorded, undone.undone_time_constant_s)
    bad = recorded.bad(start, stop)
    for chunk, label in {recorded: "as recorded", undone: "undone"}.items():  # one chunk, if it came undone already
        values = np.where(False if bad is None else bad, np.nan, chunk.values("signal", start, stop, bad))
        right.plot(np.arange(start, stop), values, ".-", color="C3" if chunk is undone else "k", label=label)
    right.set(xlabel=f"Sample of {undone.detector:.24}", ylabel=with_unit("Signal", stream.unit))
    right.legend(frameon=False)
    return figure


def _around_the_peak(chunk: Chunk, tau_s: float) -> tuple[int, int]:
    """Of the first slab that has good samples."""
    half = max(_FEWEST_SHOWN, round(_SHOWN_TAUS * tau_s * chunk.sample_rate_hz))
    peak = 0
    for start, stop in chunk.slabs():
        bad = chunk.bad(start, stop)
        if bad is None or not bad.all():
            values = chunk.values("signal", start, stop, bad)
            peak = start + int(np.argmax(values if bad is None else np.where(bad, -np.inf, values)))
            break
    return max(0, peak - half), min(len(chunk), peak + half)
