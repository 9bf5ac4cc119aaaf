"""d = gain * (sky + dipoles) + offset + templates: a first guess at it, and the stream with it undone."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skyloom.calibration.periods import Periods
from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.parallel import Team
from skyloom.core.units import convertible
from skyloom.streams.columns import Computed
from skyloom.streams.lag import without_lag
from skyloom.streams.model import Chunk, Stream
from skyloom.streams.motion import dipoles

Amplitudes = Mapping[tuple[str, str], float]  # by detector and template


def calibrated_unit(stream: Stream) -> str:
    return stream.unit if convertible(stream.unit, "uK") else "uK"


@dataclass(frozen=True)
class Response:
    """A gain for each period, in the stream's unit over the calibrated one, and an offset for each run.

    Offsets are in the stream's unit. ``weights`` go as the inverse variance of each gain's fractional error.
    """

    periods: Periods
    gains: Array
    offsets: Array
    weights: Array

    @cached_property
    def mean_gains(self) -> Array:
        """One for each detector."""
        owner = self.periods.detector_of_gain
        return np.bincount(owner, self.weights * self.gains) / np.bincount(owner, self.weights)

    def undone(
        self, stream: Stream, amplitudes: Amplitudes | None = None, solar_change_uk: Array | float = 0.0
    ) -> Stream:
        """Calibrated, and without lag or dipoles. Stored templates are divided by the gains, as the signal is.

        Given their ``amplitudes``, the templates stay as they are, and their part of the signal is made to match.
        """
        unit, means = calibrated_unit(stream), dict(zip(self.periods.numbers, self.mean_gains, strict=True))
        chunks = [self._divided(n, c, means[c.detector], amplitudes) for n, c in enumerate(stream.chunks)]
        dipole = dipoles(stream.frame, unit, solar_change_uk)

        def less_dipoles(chunk: Chunk) -> Chunk:
            return replace(
                chunk, signal=Computed(len(chunk), lambda lo, hi: chunk.signal[lo:hi] - dipole(chunk, lo, hi))
            )

        return without_lag(replace(stream, chunks=chunks, unit=unit)).with_chunks(less_dipoles)

    def _divided(self, index: int, chunk: Chunk, mean: float, amplitudes: Amplitudes | None) -> Chunk:
        def gains(start: int, stop: int) -> Array:
            return self.gains[self.periods.gain_of_run[self.periods.runs(index, start, stop)]]

        def signal(start: int, stop: int) -> Array:
            bad, gain = chunk.bad(start, stop), gains(start, stop)
            offsets = self.offsets[self.periods.runs(index, start, stop)]
            values = (chunk.values("signal", start, stop, bad) - offsets) / gain
            for name in chunk.templates:
                if amplitudes and (amplitude := amplitudes.get((chunk.detector, name))):
                    values += amplitude * (1 - mean / gain) * chunk.values(f"templates/{name}", start, stop, bad)
            return values

        def divided(name: str) -> Computed:
            return Computed(len(chunk), lambda lo, hi: chunk.templates[name][lo:hi] / gains(lo, hi))

        return replace(
            chunk,
            signal=Computed(len(chunk), signal),
            templates={name: divided(name) for name in chunk.templates} if amplitudes is None else chunk.templates,
            noise=chunk.noise and chunk.noise.scaled(1 / mean),
        )


def first_guess(stream: Stream, periods: Periods, team: Team) -> Response:
    """For each detector, the median of its runs' slopes on the dipoles. For each chunk, its mean as the offset."""
    stream = without_lag(stream)
    dipole, count = dipoles(stream.frame, calibrated_unit(stream)), len(periods.gain_of_run)

    def sums(job: tuple[int, int, int]) -> tuple[int, Array]:
        """A slab's first run, and for each of its runs the five sums of a straight-line fit."""
        index, start, stop = job
        chunk, runs = stream.chunks[index], periods.runs(*job)
        bad = chunk.bad(start, stop)
        good = np.ones(stop - start) if bad is None else 1.0 * ~bad
        data, model = chunk.values("signal", start, stop, bad), good * dipole(chunk, start, stop)
        return runs[0], np.array([np.bincount(runs - runs[0], v) for v in (good, data, model, data * model, model**2)])

    jobs = [(index, *span) for index, chunk in enumerate(stream.chunks) for span in chunk.slabs()]
    totals = np.zeros((5, count))
    with team.together():
        for first, part in team.map(sums, team.share(jobs, [hi - lo for _, lo, hi in jobs]), "finding the dipole"):
            totals[:, first : first + part.shape[1]] += part
    samples, data, model, product, square = team.sum(totals)
    mean_model = model / np.maximum(samples, 1)
    overlap, power = product - data * mean_model, square - model * mean_model
    power[power <= 1e-12 * square] = 0
    slopes, owner = np.zeros(len(periods.numbers)), periods.detector_of_run
    for number, detector in enumerate(periods.numbers):
        if (own := (owner == number) & (power > 0)).any():
            slopes[number] = np.quantile(overlap[own] / power[own], 0.5, weights=power[own], method="inverted_cdf")
        if not slopes[number]:
            raise Refusal(
                f"{stream}: detector {detector} shows no dipole within its periods; "
                "check 'period', the flags and the mask, or run `skyloom clean` to drop it"
            )
    levels, counts = (np.add.reduceat(v, periods.first_run[:-1]) for v in (data - slopes[owner] * model, samples))
    offsets = np.repeat(levels / np.maximum(counts, 1), np.diff(periods.first_run))
    return Response(periods, slopes[periods.detector_of_gain], offsets, periods.by_gain(power))
