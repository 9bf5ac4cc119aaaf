"""Realisations of a survey that has gains and dipoles, or whose data were calibrated.

Calibration is not linear, so it is done on the sum of sky and noise. All that it leaves besides the sky counts as
noise, the gains' errors included.
"""

from dataclasses import replace

from skyloom.calibration.settings import CalibrationSettings
from skyloom.calibration.stage import Calibration
from skyloom.config.schema import Config
from skyloom.core.parallel import Team
from skyloom.mapmaking.settings import MapSettings
from skyloom.maps.reader import read_map
from skyloom.simulation.settings import Simulation
from skyloom.simulation.uncalibrated import uncalibrated
from skyloom.streams.columns import Computed
from skyloom.streams.findings import Findings
from skyloom.streams.lag import without_lag
from skyloom.streams.model import Chunk, Stream


class Calibrator:
    """``found`` is the data's pointing, which each fit takes over."""

    def __init__(self, config: Config, found: Findings, team: Team) -> None:
        self._config, self._team = config, team
        self._findings = None if config.map.method == "binned" else found
        # The gains of input files are unknown, and their errors hardly depend on them.
        self._survey = Simulation(orbital_dipole=True) if config.input.files else config.simulation
        self._masks = [
            read_map(path, frame=frame, column=column) if path and config.calibrated else None
            for path, frame, column in (
                (config.calibrate.mask, config.calibrate.mask_frame, config.calibrate.mask_column),
                (config.map.source_mask, config.map.source_mask_frame, None),
            )
        ]

    def stream(self, kind: str, sky: Stream, noise: Stream) -> Stream:
        """The sky as ``signal``, what the stages make of both as ``sum``, and the difference as ``noise``."""
        if kind == "signal":
            return without_lag(sky)
        config, stream = self._config, uncalibrated(sky, noise, self._survey)
        if config.calibrated:
            settings = MapSettings.taken_from(config.map.model_dump())
            options = CalibrationSettings(period_s=config.calibrate.period_s)
            stream = replace(stream, findings=self._findings)
            stream = Calibration(stream, settings, options, self._team, config.map.frame, *self._masks).unflagged
        if kind == "sum":
            return without_lag(stream)
        left = {(chunk.detector, chunk.name): chunk.signal for chunk in without_lag(stream).chunks}

        def less_sky(chunk: Chunk) -> Chunk:
            whole = left[chunk.detector, chunk.name]
            return replace(chunk, signal=Computed(len(chunk), lambda lo, hi: whole[lo:hi] - chunk.signal[lo:hi]))

        return without_lag(sky).with_chunks(less_sky)
