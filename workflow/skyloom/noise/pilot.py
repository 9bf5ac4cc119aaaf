"""A first map, under white weights. It needs no noise model and loses no sky, but it keeps the noise's stripes."""

from dataclasses import replace

import numpy as np

from skyloom.core.arrays import Array
from skyloom.instrument.noise import NoiseModel
from skyloom.mapmaking.rough import NEGLIGIBLE_LOSS
from skyloom.mapmaking.search import Fit
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.setup import Layout, build_weights
from skyloom.mapmaking.solver import MapMaker
from skyloom.noise.periodogram import Periodogram
from skyloom.noise.probe import white_probe
from skyloom.noise.residuals import Residuals, TooLittleNoise
from skyloom.streams.model import Stream

_SMALL_LOSS, _HOPELESS_LOSS = 0.1, 0.95  # shares of the samples that a map absorbs
_LEAST_KEPT = 0.02


class Pilot:
    """``nets`` are the chunks' white levels. ``nearest`` is the map-maker with nearest-pixel pointing.

    With ``may_thin``, the layout's thinned tiles are mapped alone, if they see each of their pixels often.
    """

    def __init__(
        self, stream: Stream, settings: MapSettings, layout: Layout, nets: Array, *, may_thin: bool = False
    ) -> None:
        chunks = [replace(c, noise=NoiseModel(net=float(net))) for c, net in zip(stream.chunks, nets, strict=True)]
        white = replace(stream, chunks=chunks)
        rough = replace(settings, preconditioner="diagonal", tolerance=1e-4, max_iterations=30)
        part = layout.thinned_alone() if may_thin else None
        for tried in [part, layout] if part else [layout]:
            self._layout: Layout = tried
            self.nearest = MapMaker(white, rough, tried.pointing(), build_weights(white, rough, tried))
            if self.nearest.equations.absorbed_share() < _SMALL_LOSS:
                break
        if self.nearest.equations.absorbed_share() > _HOPELESS_LOSS:
            raise TooLittleNoise(
                f"{white}: at 'nside' {rough.nside} the map absorbs nearly every good sample; lower nside"
            )
        self.crossing_samples: float = self.nearest.pointing.samples_per_crossing(self._layout.judged)

    def fit(self) -> Fit:
        """A bright, smooth sky leaves a staircase in the residual. Taken for noise, that would erase the sky."""
        white, layout, asked = self.nearest, self._layout, self.nearest.settings.pointing
        nearest = Fit(white, white.solution(white.stream.chunks, verify=False), layout)
        if asked == "nearest" or (asked == "auto" and not nearest.follows_slopes):
            return nearest
        maker = MapMaker(white.stream, white.settings, layout.pointing("bilinear"), white.equations.weights)
        smooth = Fit(maker, maker.solution(white.stream.chunks, verify=False), layout)
        return max(nearest, smooth, key=lambda fit: fit.solution.explained)

    def noise_kept(self) -> Array | float:
        """The share of the noise that the map leaves, in each bin of a periodogram.

        A scan that seldom crosses itself absorbs nearly all noise near the harmonics of its period. A first model
        with those dips would let the next map absorb even more, and the dips would stay.
        """
        if self.nearest.equations.absorbed_share() <= NEGLIGIBLE_LOSS:
            return 1.0
        known = white_probe(self.nearest.stream)
        residuals = Residuals(known, self._layout, self._layout.thinned)
        whole, left = residuals.of_data(), residuals.of_data(self.nearest, self.nearest.binned(known.chunks))
        return np.clip(whole.ratio(left.power, whole.power, np.ones_like(whole.power)), _LEAST_KEPT, 1)


def white_levels(raw: Periodogram) -> Array:
    """Each chunk's net, from the upper half of the frequencies in the data themselves."""
    below = np.cumsum(raw.modes, axis=1)
    upper = below > below[:, -1:] / 2
    levels = np.sum(raw.power * upper, axis=1) / np.maximum(np.sum(raw.modes * upper, axis=1), 1)
    return np.sqrt(np.where(levels > 0, levels, levels.max() or 1))
