"""A stream is a list of chunks, and a chunk a set of columns that are read a slice at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from skyloom.core.arrays import Array, slabs
from skyloom.core.errors import Refusal
from skyloom.core.frames import Angles, frame_name, rotate, rotation_matrix
from skyloom.core.parallel import log
from skyloom.core.units import canonical_unit, unit_factor
from skyloom.core.values import number
from skyloom.instrument.beams import Beam
from skyloom.instrument.lag import LONGEST_SAMPLES
from skyloom.instrument.noise import NoiseModel
from skyloom.streams.angles import is_unwrapped
from skyloom.streams.columns import Column, Computed, Pointing, angle_column, follows_from
from skyloom.streams.findings import Findings
from skyloom.streams.given import plain_fields, plain_noise
from skyloom.streams.samples import checked_angles, finite_samples, flagged

COLUMNS = (
    "signal",
    "theta",
    "phi",
    "psi",
    "flags",
    "period",
    "phase",
    "azimuth",
    "elevation",
    "velocity_kms",
    "plate_psi",
)
LAG_FIELDS = ("time_constant_s", "undone_time_constant_s")
SLAB_SAMPLES = 2**18
_HIGHEST_RATE_HZ = 1e9


def polarised_pointing(length: int, pointing: Pointing) -> dict[str, Any]:
    """The fields of a Chunk whose three angles come from one computation."""
    return {"pointing": pointing, "psi": angle_column(length, pointing, "psi")}


def _angle_names(polarised: bool) -> tuple[str, ...]:
    return ("theta", "phi", "psi") if polarised else ("theta", "phi")


@dataclass(frozen=True)
class Circles:
    """Marks a chunk as averaged: consecutive circles of ``bins`` samples, each the mean of ``turns``."""

    bins: int
    turns: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Chunk:
    """One detector over one stretch of evenly sampled, stationary data. Angles are in radians.

    ``signal = I + pol_efficiency * (Q cos 2psi + U sin 2psi) + noise``; non-zero ``flags`` mark bad samples.
    So does the mask of any masked array. Quantities are converted: angles to radians, the signal to the stream's unit.
    ``velocity_kms``, of shape (samples, 3), is the observer's relative to the Sun, in the stream's frame.
    ``time_constant_s`` is a single pole, which every stage undoes; ``noise`` describes the stream as recorded.
    """

    signal: Column
    sample_rate_hz: float
    theta: Column | None = None
    phi: Column | None = None
    psi: Column | None = None
    flags: Column | None = None
    period: Column | None = None
    phase: Column | None = None
    azimuth: Column | None = None
    elevation: Column | None = None
    velocity_kms: Column | None = None
    plate_psi: Column | None = None  # the part of psi that a half-wave plate adds, and that does not turn the beam
    templates: Mapping[str, Column] = field(default_factory=dict)
    detector: str = "detector"
    name: str = "0"
    start_s: float | None = None
    pol_efficiency: float = 1.0
    noise: NoiseModel | None = None
    time_constant_s: float = 0.0
    beam: Beam | None = None
    # The fields below are set by skyloom's own readers and stages.
    pointing: Pointing | None = None
    angles_from: Pointing | None = field(default=None, repr=False)  # tells ``replace`` of a pointing from one of angles
    circles: Circles | None = None
    joined_turns: float = 1.0  # for circles joined into a stream: the measurements behind each sample
    undone_time_constant_s: float = 0.0  # the signal has no lag any more, but the noise has risen
    counts: Column | None = None
    file: str = "stream"
    signal_unit: str | None = None  # of a signal that came as a Quantity, until a Stream converts it

    def __post_init__(self) -> None:
        self._follow_pointing()
        for name, value in plain_fields(self).items():
            object.__setattr__(self, name, value)
        if not 1 / _HIGHEST_RATE_HZ <= self.sample_rate_hz <= _HIGHEST_RATE_HZ:
            raise Refusal(
                f"{self}: 'sample_rate_hz' is {self.sample_rate_hz}; give a rate above zero, from 1e-9 to 1e9"
            )
        if not isinstance(self.beam, Beam | None):
            raise Refusal(f"{self}: 'beam' is {self.beam!r:.60}; give a Beam")
        if not self.joined_turns > 0:
            raise Refusal(f"{self}: 'joined_turns' is {self.joined_turns}; run `skyloom average` again")
        if not abs(self.pol_efficiency) <= 1.5:
            raise Refusal(f"{self}: 'pol_efficiency' is {self.pol_efficiency}; give a fraction, not a percentage")
        if (circles := self.circles) and not (
            circles.bins >= 2 and circles.bins * len(circles.turns) == len(self) and np.all(circles.turns > 0)
        ):
            raise Refusal(f"{self}: 'turns' and 'circle_bins' do not fit 'signal'; run `skyloom average` again")
        self._check_lag()
        self._require("theta", "phi")

    def _follow_pointing(self) -> None:
        """A new ``pointing`` replaces the angles, and new angles replace the pointing."""
        if (pointing := self.pointing) is not None:
            names = _angle_names(polarised=self.psi is not None)
            if pointing is self.angles_from and not all(follows_from(getattr(self, n), n, pointing) for n in names):
                object.__setattr__(self, "pointing", None)
            elif hasattr(self.signal, "__len__"):
                for name in names:
                    object.__setattr__(self, name, angle_column(len(self), pointing, name))
        object.__setattr__(self, "angles_from", self.pointing)

    def _check_lag(self) -> None:
        """Whichever noise model is given describes the stream as recorded, so it is told here what was undone."""
        for name in LAG_FIELDS:
            if type(tau_s := getattr(self, name)) is not float:
                object.__setattr__(self, name, tau_s := number(tau_s, f"{self}: {name!r}", "s"))
            if not 0 <= tau_s * self.sample_rate_hz <= LONGEST_SAMPLES:
                raise Refusal(f"{self}: {name!r} is {tau_s}; give seconds, from 0 to {LONGEST_SAMPLES} samples' worth")
        if self.time_constant_s and self.undone_time_constant_s:
            raise Refusal(f"{self}: 'time_constant_s' is set, but one was undone already; remove it")
        if isinstance(self.noise, NoiseModel) and self.noise.undone_time_constant_s != self.undone_time_constant_s:
            object.__setattr__(self, "noise", replace(self.noise, undone_time_constant_s=self.undone_time_constant_s))

    def __len__(self) -> int:
        return len(self.signal)

    def __str__(self) -> str:
        return f"{self.file}: /{self.detector}/{self.name}"

    def columns(self) -> dict[str, Column]:
        found = {name: getattr(self, name) for name in (*COLUMNS, "counts") if getattr(self, name) is not None}
        return found | {f"templates/{name}": column for name, column in self.templates.items()}

    def columns_changed(self, change: Callable[[Column], Column]) -> dict[str, Any]:
        """Each column and template after a change, as keywords for ``replace``."""
        fields: dict[str, Any] = {name: change(column) for name, column in self.columns().items() if "/" not in name}
        return fields | {"templates": {name: change(column) for name, column in self.templates.items()}}

    def column(self, name: str) -> Column:
        column = self.templates.get(name.removeprefix("templates/")) if "/" in name else getattr(self, name)
        if column is None:
            mend = "add it, or use --stokes I" if name == "psi" else "add it, with one value a sample"
            raise Refusal(f"{self}: dataset {name!r} is missing; {mend}")
        return column

    def _require(self, *names: str) -> None:
        for name in names:
            self.column(name)

    def bad(self, start: int, stop: int) -> Array | None:
        """Which samples are flagged, or None where none is."""
        return None if self.flags is None else flagged(self.flags[start:stop])

    @property
    def grain(self) -> int:
        """The chunk may be cut only at multiples of this: a circle, or a sample."""
        return self.circles.bins if self.circles else 1

    def slabs(self) -> Iterator[tuple[int, int]]:
        """Spans that cover the chunk, small enough to read at once."""
        return slabs(0, len(self), max(1, SLAB_SAMPLES // self.grain) * self.grain)

    def is_dead(self) -> bool:
        """Whether every sample is flagged."""
        return all((bad := self.bad(*span)) is not None and bad.all() for span in self.slabs())

    def values(self, name: str, start: int, stop: int, bad: Array | None) -> Array:
        """A finite slice of a column in double precision, zero where flagged."""
        return finite_samples(self.column(name)[start:stop], bad, name, start, self)

    def periods(self, start: int, stop: int, bad: Array | None) -> Array:
        """The whole numbers of the samples' periods."""
        return np.floor(self.values("period", start, stop, bad)).astype(np.int64)

    def angles(self, start: int, stop: int, bad: Array | None = None, polarised: bool = False) -> Angles:
        """Checked angles of samples ``start:stop``, zero where ``bad``; with ``psi`` if ``polarised``."""
        names = _angle_names(polarised)
        if self.pointing is None:
            raw: Sequence[Any] = [self.column(name)[start:stop] for name in names]
        else:
            self._require(*names)
            raw = self.pointing(start, stop, polarised)
        theta, *rest = (
            checked_angles(values, bad, name, start, self, lambda: self._phi_is_unwrapped)
            for name, values in zip(names, raw, strict=False)
        )
        return Angles(theta, *rest)

    @cached_property
    def _phi_is_unwrapped(self) -> bool:
        """Whether a longitude beyond two turns was left to grow, and is not in degrees."""
        stop = min(len(self), 4 * SLAB_SAMPLES)
        phi, bad = np.array(self.column("phi")[:stop], float), self.bad(0, stop)
        if bad is not None:
            phi[bad] = np.nan
        unwrapped = is_unwrapped(phi)
        if unwrapped and np.nanmax(np.abs(phi)) <= 360:
            log.warning("%s: 'phi' grows past two turns, and is taken as unwrapped; check its unit", self)
        return unwrapped


@dataclass(frozen=True, kw_only=True)
class Stream:
    """Chunks that share a ``frame`` (ecliptic, galactic or equatorial) and a ``unit``."""

    chunks: Sequence[Chunk]
    frame: str
    unit: str
    findings: Findings | None = None  # set by NoiseEstimate.apply

    def __post_init__(self) -> None:
        chunks = list(self.chunks) if np.iterable(self.chunks) else [self.chunks]
        if not all(isinstance(chunk, Chunk) for chunk in chunks):
            raise Refusal(f"stream: 'chunks' is {self.chunks!r:.60}; give a list of Chunk")
        object.__setattr__(self, "chunks", chunks)
        object.__setattr__(self, "frame", frame_name(self.frame, self))
        object.__setattr__(self, "unit", canonical_unit(self.unit, self))
        object.__setattr__(self, "chunks", [self._in_own_unit(chunk) for chunk in self.chunks])

    def _in_own_unit(self, chunk: Chunk) -> Chunk:
        if chunk.signal_unit:
            factor = unit_factor(chunk.signal_unit, self.unit, f"{chunk}: 'signal'")
            chunk = replace(chunk, signal=factor * np.asarray(chunk.signal), signal_unit=None)
        noise = None if chunk.noise is None else plain_noise(chunk.noise, self.unit, chunk)
        return chunk if noise is chunk.noise else replace(chunk, noise=noise)

    def __str__(self) -> str:
        files = list(dict.fromkeys(chunk.file for chunk in self.chunks)) or ["stream"]
        return ", ".join(files[:3]) + (", ..." if len(files) > 3 else "")

    @property
    def detectors(self) -> list[str]:
        return list(dict.fromkeys(chunk.detector for chunk in self.chunks))

    @property
    def samples(self) -> int:
        return sum(len(chunk) for chunk in self.chunks)

    def with_chunks(self, change: Callable[[Chunk], Chunk]) -> "Stream":
        return replace(self, chunks=[change(chunk) for chunk in self.chunks])

    def in_frame(self, frame: str) -> "Stream":
        target = frame_name(frame, self)

        def turn(chunk: Chunk) -> Chunk:
            def pointing(start: int, stop: int, polarised: bool) -> Angles:
                return rotate(chunk.angles(start, stop, chunk.bad(start, stop), polarised), self.frame, target)

            def velocity_kms(start: int, stop: int) -> Array:
                return np.asarray(chunk.column("velocity_kms")[start:stop]) @ rotation_matrix(self.frame, target).T

            moving = chunk.velocity_kms is not None
            return replace(
                chunk, pointing=pointing, velocity_kms=Computed(len(chunk), velocity_kms) if moving else None
            )

        return self if target == self.frame else replace(self.with_chunks(turn), frame=target)

    def in_unit(self, unit: str) -> "Stream":
        factor = unit_factor(self.unit, unit, self)

        def scale(chunk: Chunk) -> Chunk:
            signal = Computed(len(chunk), lambda lo, hi: factor * chunk.values("signal", lo, hi, chunk.bad(lo, hi)))
            return replace(chunk, signal=signal, noise=chunk.noise and chunk.noise.scaled(factor))

        return self if factor == 1 else replace(self.with_chunks(scale), unit=unit)


def join_streams(streams: Sequence[Stream]) -> Stream:
    """One stream in the frame and unit of the first. A repeated chunk name gets a suffix."""
    first = streams[0]
    chunks: dict[tuple[str, str], Chunk] = {}
    for place, stream in enumerate(streams):
        for chunk in stream.in_unit(first.unit).in_frame(first.frame).chunks:
            name = chunk.name
            while (chunk.detector, name) in chunks:
                name += f"~{place}"
            chunks[chunk.detector, name] = chunk if name == chunk.name else replace(chunk, name=name)
    return replace(first, chunks=list(chunks.values()))
