"""What cleaning did, for the log, the record and the plot."""

from collections import Counter
from typing import Any

from skyloom.cleaning.events import Event
from skyloom.cleaning.witnesses import Sighting
from skyloom.core.parallel import log
from skyloom.streams.model import Stream

_MOST_LISTED, _MOST_SHOWN = 10_000, 6
_MUCH_FLAGGED = 0.1


def summarise(
    stream: Stream, events: list[Event], sightings: list[Sighting], dropped: dict[str, str]
) -> dict[str, Any]:
    detectors = {
        name: dict.fromkeys(("samples", "spike", "interference", "stuck", "dropout", "step", "splits"), 0)
        for name in stream.detectors
        if name not in dropped
    }
    first_sample = []  # of each chunk, among its detector's
    for chunk in stream.chunks:
        own = detectors.get(chunk.detector, {"samples": 0})
        first_sample.append(own["samples"])
        own["samples"] += len(chunk)
    for event in events:
        own = detectors[stream.chunks[event.chunk].detector]
        own[event.kind] += event.stop - event.start
        own["splits"] += event.kind == "step"

    def described(event: Event) -> dict[str, Any]:
        chunk = stream.chunks[event.chunk]
        where = {"detector": chunk.detector, "chunk": chunk.name, "chunk_first_sample": first_sample[event.chunk]}
        return event._asdict() | where | {"sigmas": round(event.sigmas, 1)}

    # The strongest of each kind, then the next strongest of each.
    ranks, kept, examples = Counter[str](), set(events), []
    for seen in sorted(sightings, key=lambda seen: -seen.event.sigmas):
        if seen.event in kept:
            ranks[seen.event.kind] += 1
            examples.append((ranks[seen.event.kind], seen))
    flagged = sum(event.stop - event.start for event in events) / sum(own["samples"] for own in detectors.values())
    kinds = Counter(event.kind for event in events)
    (log.warning if flagged > _MUCH_FLAGGED else log.info)(
        "%s: flagged %.3g%% of the samples: %d spikes, %d bursts of interference, %d stuck runs, %d dropouts; "
        "split at %d steps",
        stream,
        100 * flagged,
        *(kinds[kind] for kind in ("spike", "interference", "stuck", "dropout", "step")),
    )
    return {
        "flagged_fraction": flagged,
        "dropped": dropped,
        "detectors": detectors,
        "unit": stream.unit,
        "events": [described(event) for event in sorted(events, key=lambda event: -event.sigmas)[:_MOST_LISTED]],
        "examples": [
            described(seen.event) | {"shown_from": seen.shown_from, "residual": seen.shown.tolist()}
            for _, seen in sorted(examples, key=lambda pair: pair[0])[:_MOST_SHOWN]
        ],
    }
