"""The cleaning stage: fit the sky, judge the data by it, and fit it again without what was found."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

from skyloom.cleaning.blind import find_blind
from skyloom.cleaning.dropouts import find_dropouts
from skyloom.cleaning.events import Event, without_events
from skyloom.cleaning.glitches import Judge
from skyloom.cleaning.report import summarise
from skyloom.cleaning.sharp_sky import sharp_pixels
from skyloom.cleaning.stuck import find_stuck
from skyloom.cleaning.witnesses import Sighting
from skyloom.core.parallel import Team, log
from skyloom.mapmaking.search import Search, findings_of
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.setup import Layout
from skyloom.noise.jumps import find_jumps
from skyloom.noise.residuals import TooLittleNoise
from skyloom.noise.rounds import Rounds
from skyloom.streams.constant import is_constant
from skyloom.streams.held import with_short_chunks_held
from skyloom.streams.lag import without_lag
from skyloom.streams.model import Chunk, Stream

_MOST_ROUNDS = 6
_SETTLED = 0.1  # the share of the events that may still change in the last round
_MOST_ITERATIONS = 200  # glitches show against a rough map too
_MOSTLY_STUCK = 0.5


@dataclass(frozen=True, kw_only=True)
class CleanResult:
    """``dropped`` gives the reason for each detector that ``stream`` lacks. ``report`` is what the record holds."""

    stream: Stream
    dropped: dict[str, str]
    flagged_fraction: float
    report: dict[str, Any] = field(repr=False)


def clean(
    stream: Stream, settings: MapSettings, *, frame: str | None = None, comm: Any = None, threads: int | None = None
) -> CleanResult:
    """Flag spikes, interference, stuck samples and dropouts, split chunks at steps, and drop detectors that see no sky.

    ``settings`` describe the map that the data are judged by, in ``frame`` or else the stream's. The stream that is
    given stays as it is. Every rank of ``comm`` must call this.
    """
    team, stream = Team(comm, threads), with_short_chunks_held(stream)
    stuck, dropped = _stuck_and_dead(stream, team)
    numbers = [number for number, chunk in enumerate(stream.chunks) if chunk.detector not in dropped]
    renumbered = {old: new for new, old in enumerate(numbers)}
    stream = replace(stream, chunks=[stream.chunks[number] for number in numbers])
    stuck = [event._replace(chunk=renumbered[event.chunk]) for event in stuck if event.chunk in renumbered]
    rough = replace(
        settings,
        method="gls",
        sources="none",
        deconvolve_beams=False,
        max_iterations=min(settings.max_iterations, _MOST_ITERATIONS),
        allow_unconverged=True,
    )
    frame = frame or stream.frame
    # Flags alone leave the chunks their numbers.
    if jumps := find_jumps(without_events(stream, stuck, ()).in_frame(frame), rough, team):
        log.info("%s: the level jumps across the gaps, so the chunks are split at %d of them", stream, len(jumps))
        stream = without_events(stream, [Event(*gap, kind="step") for gap in jumps], ())
        stuck = find_stuck(stream, team)
    stuck += find_dropouts(without_events(stream, stuck, ()).in_frame(frame), rough, team)
    sightings = _judge(without_events(stream, stuck, ()).in_frame(frame), rough, team, dropped)
    events = [
        e for e in [*stuck, *(seen.event for seen in sightings)] if stream.chunks[e.chunk].detector not in dropped
    ]
    for name, reason in dropped.items():
        log.warning("%s: dropped detector %s: %s", stream, name, reason)
    report = summarise(stream, events, sightings, dropped) | {"splits_at_gaps": len(jumps)}
    return CleanResult(
        stream=without_events(stream, events, dropped),
        dropped=dropped,
        flagged_fraction=report["flagged_fraction"],
        report=report,
    )


def _stuck_and_dead(stream: Stream, team: Team) -> tuple[list[Event], dict[str, str]]:
    stuck, lost, total = find_stuck(stream, team), Counter[str](), Counter[str]()
    for event in stuck:
        lost[stream.chunks[event.chunk].detector] += event.stop - event.start
    with team.together():
        mine = team.share(stream.chunks, list(map(len, stream.chunks)))
        counts = [(c.detector, _good_samples(c)) for c in mine]
        changing = {chunk.detector for chunk in mine if is_constant(chunk) is False}
    for share in team.gather(counts):
        for name, good in share:
            total[name] += good
    railed = [name for name in lost if lost[name] > _MOSTLY_STUCK * total[name]]
    varying = set().union(*team.gather(changing))
    dropped = dict.fromkeys(railed, "it is railed: most of its samples are stuck")
    dropped |= {name: "it is dead: its signal never changes" for name in total if name not in varying}
    dropped |= {name: "it is dead: every sample is flagged" for name in total if not total[name]}
    if len(dropped) == len(total):  # noiseless data, or none: later stages will say which
        return [], {}
    return stuck, dropped


def _good_samples(chunk: Chunk) -> int:
    return len(chunk) - sum(int(bad.sum()) for span in chunk.slabs() if (bad := chunk.bad(*span)) is not None)


def _judge(stream: Stream, settings: MapSettings, team: Team, dropped: dict[str, str]) -> list[Sighting]:
    """Adds blind detectors to ``dropped``. Every round judges all samples anew, so a glitch's echoes are forgiven."""
    unmodelled = without_lag(stream).with_chunks(lambda chunk: replace(chunk, noise=None))
    layout = Layout(unmodelled, settings, team, long_tiles=True)
    pointing = layout.pointing()
    crossing_samples = pointing.samples_per_crossing(layout.judged)
    sightings: list[Sighting] = []
    odd: list[str] = []
    sources = sharp_pixels(pointing, crossing_samples)
    for number in range(1, _MOST_ROUNDS + 1):
        log.info("cleaning round %d", number)
        before = {(seen.event.chunk, seen.event.start // 8) for seen in sightings}
        current = without_events(stream, [seen.event for seen in sightings], dropped)
        rounds = Rounds(current, settings, team, sources)
        blind, unlike = find_blind(rounds.layout, current.detectors, crossing_samples)
        odd += [name for name in unlike if name not in odd]
        if blind := [name for name in blind if name not in odd]:  # so much of those is flagged that they look blind
            dropped |= dict.fromkeys(blind, "it is blind: it does not see the sky that the others see")
            current = without_events(current, [], dropped)
            rounds = Rounds(current, settings, team, sources)
        try:
            rounds.start()
            fit = rounds.fit_sky()
        except TooLittleNoise as reason:
            log.warning("no search for glitches was made, since %s", reason)
            break
        if fit.is_exact and not sources.size:
            break
        whole = fit
        if sources.size:  # with them the data may ask for another form, so it is chosen again
            whole = Search(fit.maker.stream, settings, rounds.layout, sources[:0]).run()
            if whole.form != fit.form:
                fit = Search(
                    replace(fit.maker.stream, findings=findings_of(whole)), settings, rounds.layout, sources
                ).run()
        if fit.form != pointing.form.name:
            pointing = layout.pointing(fit.form)
        if number > 1 and fit.form == "bilinear":
            settings = replace(settings, pointing="bilinear")
        found = Judge(stream, pointing, fit, whole, crossing_samples).glitches(dropped, number == 1)
        sightings, now = found, {(seen.event.chunk, seen.event.start // 8) for seen in found}
        if len(now ^ before) <= _SETTLED * len(now) or max((seen.event.sigmas for seen in found), default=0) < 8:
            break
    for name in odd:
        log.warning(
            "%s: detector %s sees another sky than the others do; check its sign, gain and pointing", stream, name
        )
    if any(chunk.circles for chunk in stream.chunks):
        log.warning("%s: averaged circles are not searched for glitches; clean the data before averaging", stream)
    return sightings
