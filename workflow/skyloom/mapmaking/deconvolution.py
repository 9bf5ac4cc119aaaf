"""Solve for the sky under the detectors' mean round beam, with each detector's own beam in P."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from ducc0.healpix import Healpix_Base

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.parallel import log
from skyloom.instrument.beam_modes import beam_modes, mean_window, round_window
from skyloom.mapmaking.beam_equations import FAINTEST_WINDOW, BeamEquations
from skyloom.mapmaking.blocks import reciprocal_condition
from skyloom.mapmaking.equations import NormalEquations
from skyloom.mapmaking.preconditioners import Builder, Diagonal
from skyloom.mapmaking.preconditioners.harmonic import Harmonic
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.settling import Settling
from skyloom.mapmaking.setup import Layout, build_weights
from skyloom.mapmaking.signal.beams import Beams
from skyloom.mapmaking.solver import MapMaker, MapResult, Solution
from skyloom.maps.modes import Modes
from skyloom.maps.pixels import nested_to_ring
from skyloom.streams.beam_angles import detectors_beams, refuse_hidden_plate
from skyloom.streams.model import Chunk, Stream

_MOST_MULTIPOLES_A_SIDE = 4
_UNRESOLVED_WINDOW = 0.02  # a beam that passes more than this where its modes end gets a warning
_FEW_ANGLES_RCOND, _NOTABLE_SHARE, _RAGGED_SHARE = 0.03, 0.05, 0.6


class BeamMapMaker(MapMaker):
    """The map is under the mean round beam of the detectors in ``common``, by default the stream's own."""

    equations: BeamEquations
    settled: Settling

    def __init__(self, stream: Stream, settings: MapSettings, layout: Layout, common: Stream | None = None) -> None:
        team, stokes = layout.team, len(settings.stokes)
        self._beams = dict.fromkeys(beam for own in detectors_beams(stream) for beam in own)
        with team.together():
            longest = {tile.chunk.detector: tile for tile in sorted(layout.tiles, key=len)}
            for tile in longest.values():
                refuse_hidden_plate(tile.chunk, tile.start, tile.stop)
            window = _solved_window(common or stream, settings)
            form = Beams(Modes(window.shape[1] - 1, stokes, settings.nside), window, layout.tiles, team.threads)
        super().__init__(stream, settings, layout.pointing(form), build_weights(stream, settings, layout))
        self._of_pixels: NormalEquations = self.equations
        self.equations = BeamEquations(self.pointing, self._of_pixels.weights)
        self.settled = Settling(self.equations, settings.tolerance)
        for doubt in self._doubts():
            log.warning("%s: %s", stream, doubt)

    @cached_property
    def _diagonal(self) -> Diagonal:
        """Pixels stand in for the sky here, so that a template costs no harmonic transform."""
        return Diagonal(self._of_pixels)

    @cached_property
    def chosen_preconditioner(self) -> tuple[str, Builder]:
        return "harmonic", lambda _, diagonal: Harmonic(self.equations, diagonal)

    def in_pixels(self, x: Array, chunks: Sequence[Chunk]) -> Array:
        """The sky at the pixels' centres."""
        nside, unknowns, values = self.settings.nside, self.unknowns, self.unknowns.zeros()
        rings = Healpix_Base(nside, "RING").sht_info()
        maps = self.equations.form.modes.on_rings(x[unknowns.modes], rings, self.team.threads)
        unknowns.maps(values)[:] = maps[:, nested_to_ring(nside, unknowns.pixels)].T
        return values

    def result(self, solution: Solution, in_pixels: Array) -> MapResult:
        result, window = super().result(solution, in_pixels), self.equations.form.window
        reached = solution.residuals[-1] <= self.settings.tolerance
        details = {
            "lmax": window.shape[1] - 1,
            "stopped_by": "tolerance" if reached else "chi-square" if solution.converged else "max_iterations",
        }
        if details["stopped_by"] == "chi-square":
            log.info("the solve ended when chi-square had settled, at residual %.1e", result.residuals[-1])
        return replace(result, sky=replace(result.sky, beam_window=window), details=result.details | details)

    def _doubts(self) -> Iterator[str]:
        equations, window = self.equations, self.equations.form.window
        if window[0, -1] > _UNRESOLVED_WINDOW:
            yield (
                f"the mean beam still passes {window[0, -1]:.0%} at l = {window.shape[1] - 1}, where the solve ends, "
                "and finer sky will act as noise; raise nside, or give b_lm that reach further"
            )
        for beam in (beam for beam in self._beams if beam.file):
            own = np.trim_zeros(round_window(beam_modes(beam, window.shape[1] - 1))[0], "b")
            if len(own) < window.shape[1] and abs(own[-1]) > _UNRESOLVED_WINDOW:
                yield (
                    f"{beam.file} ends at l = {len(own) - 1}, where it still passes {own[-1]:.0%}, and finer sky will "
                    f"act as noise; give b_lm that reach l = {window.shape[1] - 1}"
                )
        blocks = equations.whole_sky_blocks(equations.resolved_nside)
        if (share := np.mean(reciprocal_condition(blocks[blocks[:, 0] > 0]) < _FEW_ANGLES_RCOND)) > _NOTABLE_SHARE:
            yield (
                f"on {share:.0%} of the observed sky the scan has too few angles to tell the beams apart from "
                "polarisation, so Q and U are poorly measured and the solve is slow; add detectors at other angles"
            )
        if self.settled.edge_share > _RAGGED_SHARE:
            yield (
                f"{self.settled.edge_share:.0%} of the observed sky borders on pixels without samples, so the scan "
                "is too sparse or too small to undo the beams well; add data, or lower nside"
            )


def _solved_window(stream: Stream, settings: MapSettings) -> Array:
    """The mean round beam, as far as it passes anything, and as the pixels warrant."""
    window = mean_window(detectors_beams(stream), _MOST_MULTIPOLES_A_SIDE * settings.nside)
    if settings.stokes == "I":
        window[1] = window[0]
    faint = np.flatnonzero(window.min(axis=0) < FAINTEST_WINDOW)
    if faint.size and faint[0] <= 2:
        raise Refusal(f"{stream}: the mean beam passes nothing at l = {faint[0]}; check each 'beam_file'")
    return window[:, : faint[0]] if faint.size else window
