"""The paper's virtual pixels: time series whose amplitudes are solved with the map, per detector."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.compiled import kernel
from skyloom.core.errors import Refusal, nearest
from skyloom.core.parallel import Team
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.sharing.rows import row_count, row_of
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.signal.azimuth import AzimuthBins
from skyloom.streams.model import Chunk, Stream

_LEVEL_RAD = 1e-6


@dataclass(frozen=True)
class TemplateColumns:
    """Sample i gains ``values[k, i]`` times the unknown at ``slots[k, i]``, for every k."""

    slots: Array
    values: Array

    @classmethod
    def joined(cls, parts: Sequence["TemplateColumns"]) -> "TemplateColumns":
        return cls(np.hstack([part.slots for part in parts]), np.hstack([part.values for part in parts]))

    def unroll(self, rows: Array, x: Array, first: int, step: int) -> None:
        _unroll(rows, x, self.slots, self.values, first, step)

    def project(self, out: Array, rows: Array, scales: Array, first: int, step: int, half: int) -> None:
        _project(out, rows, scales, self.slots, self.values, first, step, half)


class Templates:
    """Named series from the stream, harmonics of the spin phase, the airmass, and bins of azimuth."""

    def __init__(self, stream: Stream, settings: MapSettings, team: Team) -> None:
        series, spin_harmonics, azimuth_bins = settings.templates, settings.spin_harmonics, settings.azimuth_bins
        airmass = settings.airmass and settings.method != "binned"
        self._bins = AzimuthBins(stream, azimuth_bins, settings.azimuth_span, team) if azimuth_bins else None
        self._has_slopes = settings.azimuth_slopes
        stored = {name for chunk in stream.chunks for name in chunk.templates}
        for name in set(series) - stored:
            raise Refusal(f"{stream}: no chunk has a dataset 'templates/{name}'; {nearest(name, sorted(stored))}")
        self.series, self.spin_harmonics, self.azimuth_bins = (
            list(dict.fromkeys(series)),
            spin_harmonics,
            azimuth_bins,
        )
        names = self.series + [f"spin_{kind}{k + 1}" for k in range(spin_harmonics) for kind in ("cos", "sin")]
        self._airmass = airmass and "airmass" not in names and any(map(_climbs, stream.chunks))
        names += ["airmass"] * self._airmass
        self.per_sample = len(names) + self._has_slopes + bool(azimuth_bins)
        names += [f"azimuth_slope{k}" for k in range(azimuth_bins * self._has_slopes)]
        names += [f"azimuth_bin{k}" for k in range(azimuth_bins)]
        self.labels = [(detector, name) for detector in stream.detectors for name in names]
        in_azimuth = np.arange(len(names)) >= len(names) - azimuth_bins
        self.azimuth_sums = np.kron(np.eye(len(stream.detectors)), in_azimuth) if names else np.zeros((0, 0))
        self._first_slot = {detector: index * len(names) for index, detector in enumerate(stream.detectors)}

    def columns(self, tile: Tile, bad: Array | None) -> TemplateColumns | None:
        """Slots count from the first template."""
        if not self.labels:
            return None
        chunk, (start, stop) = tile.chunk, tile.span
        values = np.zeros((self.per_sample, stop - start))
        slots = np.empty(values.shape, np.int32)
        slots[:] = self._first_slot[chunk.detector] + np.arange(self.per_sample)[:, None]
        for row, name in enumerate(self.series):
            if name in chunk.templates:
                values[row] = chunk.values(f"templates/{name}", start, stop, bad)
        if self.spin_harmonics:
            phase = chunk.values("phase", start, stop, bad)
            for k in range(self.spin_harmonics):
                row = len(self.series) + 2 * k
                values[row : row + 2] = np.cos((k + 1) * phase), np.sin((k + 1) * phase)
        if self._airmass and chunk.elevation is not None:
            values[len(self.series) + 2 * self.spin_harmonics] = _airmass(chunk, start, stop, bad)
        if self._bins:  # the last row is for the sample's own bin, and the one before it for that bin's slope
            azimuth_rad = chunk.values("azimuth", start, stop, bad)
            numbers, values[-1] = self._bins.numbers(azimuth_rad), 1
            if self._has_slopes:
                slots[-1], values[-2] = slots[-2] + self.azimuth_bins, self._bins.offsets_rad(azimuth_rad, numbers)
                slots[-2] += numbers
            slots[-1] += numbers
        if bad is not None:
            values[:, bad] = 0
        return TemplateColumns(*(np.ascontiguousarray(tile.mirrored(array.T).T) for array in (slots, values)))


def _airmass(chunk: Chunk, start: int, stop: int, bad: Array | None) -> Array:
    """Of a flat atmosphere, in units of that at the zenith."""
    elevation_rad = chunk.values("elevation", start, stop, bad)
    if bad is not None:
        elevation_rad[bad] = np.pi / 2
    if not np.all((elevation_rad > 0) & (elevation_rad < np.pi)):
        raise Refusal(
            f"{chunk}: 'elevation' leaves the range 0 to pi, so it gives no airmass; "
            "give radians above the horizon, or pass --no-airmass"
        )
    return 1 / np.sin(elevation_rad)


def _climbs(chunk: Chunk) -> bool:
    """Whether the elevation changes. At a constant one, the airmass is part of the offset."""
    if chunk.elevation is None:
        return False
    good = (
        np.asarray(chunk.elevation[lo:hi])[slice(None) if (bad := chunk.bad(lo, hi)) is None else ~bad]
        for lo, hi in chunk.slabs()
    )
    return any(part.size and not np.ptp(part) < _LEVEL_RAD for part in good)


@kernel
def _unroll(rows: Array, x: Array, slots: Array, values: Array, first: int, step: int) -> None:
    for r in range(row_count(rows)):
        row, start = row_of(rows, r), first + r * step
        for k in range(slots.shape[0]):
            for i in range(min(row.size, slots.shape[1] - start)):
                row[i] += values[k, start + i] * x[slots[k, start + i]]


@kernel
def _project(
    out: Array, rows: Array, scales: Array, slots: Array, values: Array, first: int, step: int, half: int
) -> None:
    for r in range(row_count(rows)):
        row, start = row_of(rows, r), first + r * step
        for k in range(slots.shape[0]):
            for i in range(half, min(half + step, slots.shape[1] - half - start)):
                out[slots[k, start + i]] += scales[r] * values[k, start + i] * row[i]
