"""The part of the sky that a spectrum is taken on: the mask, the solved pixels and the taper."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from ducc0.healpix import Healpix_Base
from scipy.spatial import KDTree

from skyloom.core.arrays import Array, slabs
from skyloom.core.errors import Refusal
from skyloom.maps.resample import mask_weights
from skyloom.maps.skymap import SkyMap

_SLAB_PIXELS = 1 << 18


@dataclass(frozen=True)
class Footprint:
    """Sorted RING ``pixels``, and their ``weights``, which are above zero.

    If a taper made them, ``shifted`` are those of the same taper a pixel further in.
    """

    nside: int
    pixels: Array
    weights: Array
    shifted: Array | None = None

    def take(self, sky: SkyMap, column: str = "values") -> Array:
        """One of the map's columns on these pixels."""
        order = np.argsort(sky.pixels, kind="stable")
        return np.asarray(sky.columns[column][:, order[np.searchsorted(sky.pixels[order], self.pixels)]], float)

    @cached_property
    def edge(self) -> tuple[Array, Array]:
        """The places in ``pixels`` of those that touch a hole, and the pixels of the holes that they touch."""
        base, inside = Healpix_Base(self.nside, "RING"), np.zeros(12 * self.nside**2 + 1, bool)
        inside[self.pixels] = inside[-1] = True  # a neighbour that does not exist has the number -1
        places, holes = [np.zeros(0, int)], [np.zeros(0, int)]
        for start, stop in () if inside.all() else slabs(0, len(self.pixels), _SLAB_PIXELS):
            around = base.neighbors(self.pixels[start:stop])
            places.append(start + np.flatnonzero(~inside[around].all(axis=1)))
            holes.append(around[~inside[around]])
        return np.concatenate(places), np.unique(np.concatenate(holes))

    def masks(self, fields: int, pure_b: bool) -> Array:
        """The weights of T, or of T, E and B. A pure B's start a pixel further in, as room for smoothing."""
        if not (pure_b and len(edge := self.edge[0])):
            return np.broadcast_to(self.weights, (fields, len(self.pixels)))
        drawn_back = self.shifted
        if drawn_back is None:  # the mask came with its taper, which can only be made steeper
            amplitude = np.sqrt(self.weights)  # which rises from a tapered edge in a straight line
            drawn_back = np.maximum(amplitude - np.median(amplitude[edge]), 0) ** 2
        return np.array([self.weights, self.weights, drawn_back * (self.weights.max() / drawn_back.max())])

    def tapered(self, width_deg: float) -> "Footprint":
        """Times sin^2(pi d / 2 width), where the distance d to the nearest hole is less than the width."""
        if width_deg == 0 or not len(holes := self.edge[1]):
            return self
        base, reach = Healpix_Base(self.nside, "RING"), 2 * np.sin(np.radians(width_deg) / 2)
        furthest = reach + 2 / self.nside
        chords, _ = KDTree(base.pix2vec(holes)).query(base.pix2vec(self.pixels), distance_upper_bound=furthest)
        weights, shifted = (
            self.weights * np.sin(0.5 * np.pi * np.clip((chords - start) / reach, 0, 1)) ** 2
            for start in (0, min(np.median(chords[self.edge[0]]), 2 / self.nside))
        )
        return replace(self, weights=weights, shifted=shifted if shifted.any() else None)


def footprint_of(maps: Sequence[SkyMap], mask: SkyMap | None, apodise_deg: float) -> Footprint:
    """The mask, on the pixels that all maps have solved, tapered towards every edge."""
    first = next((sky for sky in maps if sky.frame), maps[0])  # a map that states no frame is in the other's
    pixels = np.sort(first.pixels[first.solved]).astype(np.int64)
    for sky in (sky for sky in maps if sky is not first):
        pixels = pixels[np.isin(pixels, sky.pixels[sky.solved])]
    weights = np.ones(len(pixels)) if mask is None else _mask_at(mask, first, pixels)
    if not weights.any():
        raise Refusal(
            f"{first.source}: no solved pixel lies inside the mask; check the mask's sense (1 keeps) and frame"
        )
    return Footprint(first.nside, pixels[weights > 0], weights[weights > 0]).tapered(apodise_deg)


def _mask_at(mask: SkyMap, sky: SkyMap, pixels: Array) -> Array:
    if mask.nside >= sky.nside or (sky.frame and sky.frame != mask.frame):
        return mask_weights(mask, sky.nside, sky.frame)[pixels]
    # Looking a coarse mask up saves making a full sky of fine pixels.
    parents = Healpix_Base(mask.nside, "RING").vec2pix(Healpix_Base(sky.nside, "RING").pix2vec(pixels))
    return mask_weights(mask, mask.nside, sky.frame)[parents]
