"""Average each pointing period into one circle, by bins of spin phase."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from skyloom.circles.drift import without_drift
from skyloom.circles.periods import Binned, Periods, find_periods, turns_averaged
from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.core.errors import Refusal
from skyloom.core.frames import Angles, to_angles
from skyloom.core.parallel import Team, log
from skyloom.core.trigonometry import cos_sin
from skyloom.streams.beam_angles import beam_angles, has_angled_beam
from skyloom.streams.columns import Computed
from skyloom.streams.lag import without_lag
from skyloom.streams.model import Chunk, Circles, Stream

_ALLOWED_SCATTER_DEG = (1.0, 30.0)  # however many bins there are, and however few
_LEAST_ALIGNMENT = 0.99  # the share of the polarised signal that a bin must keep
_THETA, _PHI, _PSI, _COUNT, _PLATE_PSI = range(5)  # the rows of a circle's geometry


class Averager:
    """``stream`` is the averaged stream. Its samples are computed when they are read."""

    def __init__(self, source: Stream, team: Team, bins: int | None = None, polarised: bool = True) -> None:
        if bins is not None and bins < 2:
            raise Refusal(f"'bins' is {bins}; give at least 2")
        self._team, self._polarised = team, polarised
        # By chunk and circle: the samples' squared distances from their bins' directions, and their number.
        self._scatter: dict[tuple[int, int], tuple[float, float]] = {}
        self._latest, self._has_warned = threading.local(), False
        source = without_lag(source)
        self._periods = find_periods(source, bins, team)
        chunks = [self._averaged(index, turns) for index, turns in turns_averaged(self._periods, team).items()]
        self.stream = replace(source, chunks=chunks)

    def of(self, source: Stream) -> Stream:
        """The average of another signal on the same pointing and flags."""
        others = without_lag(source).chunks
        signals = (_steady_mean(replace(own, chunk=others[index]), "signal") for index, own in self._periods.items())
        pairs = zip(self.stream.chunks, signals, strict=True)
        return replace(self.stream, chunks=[replace(chunk, signal=signal) for chunk, signal in pairs])

    def scatter_arcmin(self) -> float:
        """The rms distance of samples from their bin's mean pointing, over all that has been read."""
        return 60 * _rms_deg(*self._team.sum(np.sum([(0, 0), *self._scatter.values()], axis=0)))

    def _averaged(self, index: int, turns: Array) -> Chunk:
        periods = self._periods[index]
        chunk, bins, length = periods.chunk, periods.bins, periods.bins * len(turns)
        has_psi, angled = self._has_psi(chunk), _keeps_beam_angle(chunk)
        rows = _by_circle(periods, lambda circle: self._geometry(index, circle))

        def geometry(start: int, stop: int) -> Array:
            # Flags, counts and angles of a slab are asked for one after the other.
            if getattr(self._latest, "key", None) != (index, start, stop):
                self._latest.value = rows.read(start, stop).T
                self._latest.key = index, start, stop
            return self._latest.value

        def column(row: int) -> Computed:
            return Computed(length, lambda start, stop: geometry(start, stop)[row])

        def pointing(start: int, stop: int, polarised: bool) -> Angles:
            own = geometry(start, stop)
            return Angles(own[_THETA], own[_PHI], own[_PSI] if polarised else None)

        # Averaging for I alone lets a plate cancel Q and U. The psi that is kept for the beam must not pass for theirs.
        is_blind_to_polarisation = angled and not has_psi and chunk.plate_psi is not None
        return Chunk(
            signal=_steady_mean(periods, "signal"),
            templates={name: _steady_mean(periods, f"templates/{name}") for name in chunk.templates},
            pointing=pointing,
            psi=column(_PSI) if has_psi or angled else None,
            plate_psi=column(_PLATE_PSI) if angled else None,
            flags=Computed(length, lambda lo, hi: geometry(lo, hi)[_COUNT] == 0),
            counts=column(_COUNT),
            period=Computed(length, lambda lo, hi: periods.runs.numbers[np.arange(lo, hi) // bins]),
            phase=Computed(length, lambda lo, hi: np.arange(lo, hi) % bins * (2 * np.pi / bins)),
            elevation=_plain_mean(periods, "elevation"),
            velocity_kms=_plain_mean(periods, "velocity_kms"),
            pol_efficiency=0.0 if is_blind_to_polarisation else chunk.pol_efficiency,
            undone_time_constant_s=chunk.undone_time_constant_s,
            sample_rate_hz=chunk.sample_rate_hz * bins / periods.turn_samples,
            circles=Circles(bins, turns),
            **{name: getattr(chunk, name) for name in ("detector", "name", "start_s", "noise", "beam", "file")},
        )

    def _has_psi(self, chunk: Chunk) -> bool:
        return self._polarised and chunk.psi is not None

    def _warn_of_scatter(self, chunk: Chunk, squares: float, samples: float, bins: int) -> None:
        """Once. A steady spin keeps the samples within a third of a bin's width, rms."""
        scatter_deg = _rms_deg(squares, samples)
        if scatter_deg > np.clip(360 / bins, *_ALLOWED_SCATTER_DEG) and not self._has_warned:
            self._has_warned = True
            log.warning(
                "%s: in one period, samples of the same 'phase' lie %.3g degrees apart, so averaging smears the sky; "
                "check 'period', and that 'phase' is in radians and has no jumps, flag the slews, or do not average",
                *(chunk, scatter_deg),
            )

    def _geometry(self, index: int, circle: int) -> Array:
        """The rows ``_THETA`` to ``_COUNT``, and ``_PLATE_PSI`` if the beam's angle matters."""
        chunk, period = self._periods[index].chunk, self._periods[index].binned(circle)
        theta, phi, psi = chunk.angles(*period.span, self._has_psi(chunk))
        sums = _sum_directions(period.bin_of, len(period.counts), theta, phi, theta[:0] if psi is None else psi)
        sight, (cos_2psi, sin_2psi), counts = sums[:3, :-1], sums[3:, :-1], period.counts[:-1]
        self._scatter[index, circle] = 2 * (counts.sum() - np.linalg.norm(sight, axis=0).sum()), counts.sum()
        self._warn_of_scatter(chunk, *self._scatter[index, circle], len(counts))
        if psi is not None and (kept := np.hypot(cos_2psi, sin_2psi).sum() / counts.sum()) < _LEAST_ALIGNMENT:
            raise Refusal(
                f"{chunk}: 'psi' changes from turn to turn, as under a rotating half-wave plate, and averaging "
                f"would cancel {1 - kept:.0%} of Q and U; map without averaging, or average with --stokes I"
            )
        counts = counts * (np.count_nonzero(counts) > 1)  # a lone bin would measure only its circle's offset
        rows = [*to_angles(sight)[:2], np.arctan2(sin_2psi, cos_2psi) / 2, counts]
        if _keeps_beam_angle(chunk):
            beam_psi = _mean_beam_angle(chunk, period)
            rows[_PSI] = beam_psi if psi is None else rows[_PSI]
            rows.append(rows[_PSI] - beam_psi)
        return np.array(rows)


def _rms_deg(squares: float, samples: float) -> float:
    return float(np.degrees(np.sqrt(max(squares, 0) / max(samples, 1))))


def _by_circle(periods: Periods, of_circle: Callable[[int], Array]) -> Computed:
    """The circles end to end, as a column. ``of_circle`` gives an array whose last axis is the bins."""
    bins = periods.bins

    def read(start: int, stop: int) -> Array:
        circles = [of_circle(circle) for circle in range(start // bins, -(-stop // bins))]
        return np.concatenate(circles, axis=-1)[..., start % bins :][..., : stop - start].T

    return Computed(bins * len(periods.runs.numbers), read)


def _steady_mean(periods: Periods, name: str) -> Computed:
    """Each bin's mean of a dataset, without its slow drift."""

    def of_circle(circle: int) -> Array:
        period = periods.binned(circle)
        values, bad = periods.chunk.values(name, *period.span), period.span[2]
        return without_drift(period.means(values), values, period.bin_of, bad, periods.turn_samples)[:-1]

    return _by_circle(periods, of_circle)


def _plain_mean(periods: Periods, name: str) -> Computed | None:
    """Each bin's mean of a dataset of numbers or vectors, if the chunk has it."""

    def of_circle(circle: int) -> Array:
        period = periods.binned(circle)
        return np.apply_along_axis(period.means, 0, periods.chunk.values(name, *period.span))[:-1].T

    return None if getattr(periods.chunk, name) is None else _by_circle(periods, of_circle)


def _keeps_beam_angle(chunk: Chunk) -> bool:
    return has_angled_beam(chunk) and chunk.psi is not None


def _mean_beam_angle(chunk: Chunk, period: Binned) -> Array:
    """Unlike a polariser, a beam need not be the same after half a turn."""
    psi = np.asarray(beam_angles(chunk, *period.span, False)[0].psi)
    sine, cosine = (period.means(wave(psi))[:-1] for wave in (np.sin, np.cos))
    if np.average(np.hypot(sine, cosine), weights=period.counts[:-1]) < _LEAST_ALIGNMENT:
        raise Refusal(
            f"{chunk}: the beam's angle changes from turn to turn, so averaging would blur its shape; "
            "give a half-wave plate's part of 'psi' as the dataset 'plate_psi', or map without averaging"
        )
    return np.arctan2(sine, cosine)


@kernel
def _sum_directions(bins: Array, count: int, theta: Array, phi: Array, psi: Array) -> Array:
    """In each bin, the sums of the line of sight's x, y and z, and of cos 2psi and sin 2psi."""
    parts, sums = np.zeros((5, len(bins))), np.zeros((5, count))
    x, y, z, q, u = parts[0], parts[1], parts[2], parts[3], parts[4]
    for i in range(len(bins)):
        (cos_theta, sin_theta), (cos_phi, sin_phi) = cos_sin(theta[i]), cos_sin(phi[i])
        x[i], y[i], z[i] = sin_theta * cos_phi, sin_theta * sin_phi, cos_theta
    for i in range(len(psi)):
        q[i], u[i] = cos_sin(2 * psi[i])
    for row in range(5 if len(psi) else 3):
        for i in range(len(bins)):
            sums[row, bins[i]] += parts[row, i]
    return sums


def joined_circles(stream: Stream) -> Stream:
    """The paper's treatment: the circles end to end as one stationary stream, with their mean number of turns."""

    def join(chunk: Chunk) -> Chunk:
        turns = float(np.mean(chunk.circles.turns)) if chunk.circles else 1
        return replace(chunk, circles=None, joined_turns=turns)

    return stream.with_chunks(join)


def average(stream: Stream, *, bins: int | None = None, join: bool = False, comm: Any = None) -> Stream:
    """One circle for each pointing period, in ``bins`` of phase (by default, the samples in a turn)."""
    circles = Averager(stream, Team(comm), bins).stream
    return joined_circles(circles) if join else circles
