"""Average each pointing period into one circle, by bins of spin phase."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from skyloom.circles.drift import without_drift
from skyloom.circles.periods import find_periods
from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.core.errors import Refusal
from skyloom.core.frames import Angles, to_angles
from skyloom.core.parallel import Team
from skyloom.core.trigonometry import cos_sin
from skyloom.streams.beam_angles import beam_angles, has_angled_beam
from skyloom.streams.lag import without_lag
from skyloom.streams.model import Chunk, Circles, Computed, Stream
from skyloom.streams.phase import phase_bins

_LEAST_ALIGNMENT = 0.99  # the share of the polarised signal that a bin must keep


class Averager:
    """``stream`` is the averaged stream. Its samples are computed when they are read."""

    def __init__(self, source: Stream, team: Team, bins: int | None = None, polarised: bool = True) -> None:
        if bins is not None and bins < 2:
            raise Refusal(f"'bins' is {bins}; give at least 2")
        self._team, self._polarised = team, polarised
        self._scatter: dict[tuple[int, int], tuple[float, float]] = {}
        self._latest = threading.local()
        source = without_lag(source)
        self._periods = find_periods(source, team)
        self._bins = {index: bins or max(2, round(p.turn_samples)) for index, p in self._periods.items()}
        self.stream = replace(source, chunks=[self._averaged(index, source.chunks[index]) for index in self._periods])

    def of(self, source: Stream) -> Stream:
        """The average of another signal on the same pointing and flags."""
        source, pairs = without_lag(source), zip(self._periods, self.stream.chunks, strict=True)
        return replace(
            self.stream,
            chunks=[replace(c, signal=self._mean(i, source.chunks[i], "signal")) for i, c in pairs],
        )

    def scatter_arcmin(self) -> float:
        """The rms distance of samples from their bin's mean pointing, over all that has been read."""
        squares, count = self._team.sum(np.sum([(0, 0), *self._scatter.values()], axis=0))
        return float(60 * np.degrees(np.sqrt(max(squares, 0) / max(count, 1))))

    def _averaged(self, index: int, chunk: Chunk) -> Chunk:
        periods, bins = self._periods[index], self._bins[index]
        length, angled = bins * len(periods.numbers), _keeps_beam_angle(chunk)

        def geometry(start: int, stop: int) -> Array:
            # Flags, counts and angles of a slab are asked for one after the other.
            if getattr(self._latest, "key", None) != (index, start, stop):
                self._latest.value = self._over_circles(index, start, stop, lambda k: self._geometry(index, chunk, k))
                self._latest.key = index, start, stop
            return self._latest.value

        def pointing(start: int, stop: int, polarised: bool) -> Angles:
            return Angles(*geometry(start, stop)[: 2 + polarised])

        # A circle of less than one turn still has one sample in each bin that is not empty.
        turns = np.maximum(periods.good / periods.turn_samples, min(1, bins / periods.turn_samples))
        return Chunk(
            signal=self._mean(index, chunk, "signal"),
            templates={name: self._mean(index, chunk, f"templates/{name}") for name in chunk.templates},
            pointing=pointing,
            psi=Computed(length, lambda lo, hi: geometry(lo, hi)[2]) if self._has_psi(chunk) or angled else None,
            plate_psi=Computed(length, lambda lo, hi: geometry(lo, hi)[4]) if angled else None,
            flags=Computed(length, lambda lo, hi: geometry(lo, hi)[3] == 0),
            counts=Computed(length, lambda lo, hi: geometry(lo, hi)[3]),
            period=Computed(length, lambda lo, hi: periods.numbers[np.arange(lo, hi) // bins]),
            phase=Computed(length, lambda lo, hi: np.arange(lo, hi) % bins * (2 * np.pi / bins)),
            velocity_kms=None if chunk.velocity_kms is None else self._velocity(index, chunk),
            undone_time_constant_s=chunk.undone_time_constant_s,
            sample_rate_hz=chunk.sample_rate_hz * bins / periods.turn_samples,
            circles=Circles(bins, turns),
            **{
                name: getattr(chunk, name)
                for name in ("detector", "name", "start_s", "pol_efficiency", "noise", "beam", "file")
            },
        )

    def _has_psi(self, chunk: Chunk) -> bool:
        return self._polarised and chunk.psi is not None

    def _over_circles(self, index: int, start: int, stop: int, of_circle: Callable[[int], Array]) -> Array:
        bins = self._bins[index]
        circles = [of_circle(k) for k in range(start // bins, -(-stop // bins))]
        return np.concatenate(circles, axis=-1)[..., start % bins :][..., : stop - start]

    def _binned(self, index: int, chunk: Chunk, circle: int) -> tuple[tuple[int, int, Array | None], Array, Array]:
        """The period's span and flags, each sample's bin, and the counts. Flagged samples go to an extra bin."""
        periods, bins = self._periods[index], self._bins[index]
        start, stop = int(periods.starts[circle]), int(periods.stops[circle])
        bad = chunk.bad(start, stop)
        where = phase_bins(chunk.values("phase", start, stop, bad), bins)
        if bad is not None:
            where[bad] = bins
        return (start, stop, bad), where, np.bincount(where, minlength=bins + 1)

    def _mean(self, index: int, chunk: Chunk, name: str) -> Computed:
        def of_circle(circle: int) -> Array:
            span, where, counts = self._binned(index, chunk, circle)
            values = chunk.values(name, *span)
            mean = np.bincount(where, values, len(counts)) / np.maximum(counts, 1)
            mean = without_drift(mean, values, where, span[2], self._periods[index].turn_samples)
            return mean[:-1]

        length = self._bins[index] * len(self._periods[index].numbers)
        return Computed(length, lambda lo, hi: self._over_circles(index, lo, hi, of_circle))

    def _velocity(self, index: int, chunk: Chunk) -> Computed:
        def of_circle(circle: int) -> Array:
            span, where, counts = self._binned(index, chunk, circle)
            sums = [np.bincount(where, part, len(counts)) for part in chunk.values("velocity_kms", *span).T]
            return (np.array(sums) / np.maximum(counts, 1))[:, :-1]

        length = self._bins[index] * len(self._periods[index].numbers)
        return Computed(length, lambda lo, hi: self._over_circles(index, lo, hi, of_circle).T)

    def _geometry(self, index: int, chunk: Chunk, circle: int) -> Array:
        """Rows theta, phi, psi and count, and psi less the beam's angle if that matters."""
        span, where, counts = self._binned(index, chunk, circle)
        theta, phi, psi = chunk.angles(*span, self._has_psi(chunk))
        sums, total = (
            _sum_directions(where, len(counts), theta, phi, theta[:0] if psi is None else psi)[:, :-1],
            counts[:-1].sum(),
        )
        self._scatter[index, circle] = 2 * (total - np.linalg.norm(sums[:3], axis=0).sum()), total
        if psi is not None and (kept := np.hypot(*sums[3:]).sum() / total) < _LEAST_ALIGNMENT:
            raise Refusal(
                f"{chunk}: 'psi' changes from turn to turn, as under a rotating half-wave plate, and averaging "
                f"would cancel {1 - kept:.0%} of Q and U; map without averaging, or average with --stokes I"
            )
        counts *= np.count_nonzero(counts[:-1]) > 1  # a lone bin would measure only its circle's offset
        rows = [*to_angles(sums[:3])[:2], np.arctan2(sums[4], sums[3]) / 2, counts[:-1]]
        if _keeps_beam_angle(chunk):
            beam_psi = _mean_beam_angle(chunk, span, where, len(counts))
            rows[2] = beam_psi if psi is None else rows[2]
            rows.append(rows[2] - beam_psi)
        return np.array(rows)


def _keeps_beam_angle(chunk: Chunk) -> bool:
    return has_angled_beam(chunk) and chunk.psi is not None


def _mean_beam_angle(chunk: Chunk, span: tuple[int, int, Array | None], bins: Array, count: int) -> Array:
    """Unlike a polariser, a beam need not be the same after half a turn. The last bin holds the flagged samples."""
    psi = np.asarray(beam_angles(chunk, *span, False)[0].psi)
    sine, cosine = (np.bincount(bins, wave(psi), count)[:-1] for wave in (np.sin, np.cos))
    if np.hypot(sine, cosine).sum() < _LEAST_ALIGNMENT * np.count_nonzero(bins < count - 1):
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
