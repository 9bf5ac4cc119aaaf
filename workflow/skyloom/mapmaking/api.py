"""The map-making stage: from a stream to its map."""

import os
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from skyloom.core.errors import Refusal
from skyloom.core.parallel import Team
from skyloom.mapmaking.checkpoint import Checkpoint
from skyloom.mapmaking.search import Fit, Search, report, warn_of_noise_model
from skyloom.mapmaking.settings import MapSettings, refuse_sources_under_beams
from skyloom.mapmaking.setup import Layout
from skyloom.mapmaking.solver import MapMaker, MapResult
from skyloom.mapmaking.sources import masked_sources
from skyloom.maps.skymap import SkyMap
from skyloom.streams.constant import without_constant
from skyloom.streams.lag import without_lag
from skyloom.streams.model import Stream


def make_map(
    stream: Stream,
    settings: MapSettings,
    *,
    source_mask: SkyMap | None = None,
    common_beam: Stream | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 600,
    comm: Any = None,
    threads: int | None = None,
) -> MapResult:
    """Map a stream with the noise models of its chunks. Every rank of ``comm`` must call this.

    ``source_mask`` is 0 on bright sources, whose samples are then mapped but spread no stripes.
    With ``deconvolve_beams``, the map is under the mean round beam of ``common_beam``, if that is given.
    Raises ``Refusal`` for unusable data, and for a solve that does not converge unless that is allowed.
    """
    team = Team(comm, threads)
    if common_beam is not None and not (settings.deconvolve_beams and isinstance(common_beam, Stream)):
        raise Refusal("'common_beam' is a Stream whose beams a deconvolved map takes; set 'deconvolve_beams' too")
    refuse_sources_under_beams(settings, source_mask)
    stream = without_lag(without_constant(stream, team, whole_detectors=settings.method == "binned"))
    if settings.method == "binned":
        return MapMaker.for_stream(stream, settings, team).solve(stream.chunks)
    layout = Layout(stream, settings, team)
    samples = int(team.sum(sum(map(len, layout.tiles))))
    saver = Checkpoint(Path(checkpoint), checkpoint_seconds, stream, settings, team, samples) if checkpoint else None
    if settings.deconvolve_beams:
        from skyloom.mapmaking.deconvolution import BeamMapMaker  # most maps need not wait for this import

        maker = BeamMapMaker(stream, settings, layout, common_beam and without_constant(common_beam, team))
        with saver.catching_signals() if saver else nullcontext():
            solution = maker.solution(stream.chunks, checkpoint=saver)
        maker.require_convergence(solution)
        return _judged(Fit(maker, solution, layout), None)
    search = Search(stream, settings, layout, masked_sources(source_mask, stream, settings.nside), saver)
    with saver.catching_signals() if saver else nullcontext():
        fit = search.run()
    return _judged(fit, search.gain)


def _judged(fit: Fit, bilinear_gain: float | None) -> MapResult:
    """The map, with a warning if it has lost sky or its noise model is far off."""
    report(fit, bilinear_gain)
    warn_of_noise_model(fit)
    result = fit.maker.result(fit.solution, fit.in_pixels)
    return replace(result, details=result.details | {"bilinear_gain": bilinear_gain, "sky_kept": fit.sky_kept[0]})
