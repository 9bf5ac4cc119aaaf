"""Bring a map or a mask to another resolution or frame."""

import numpy as np
from ducc0.healpix import Healpix_Base

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.frames import Angles, rotate
from skyloom.maps.pixels import in_nested_order, in_ring_order, nside_of, ring_pixel_centres
from skyloom.maps.skymap import UNSEEN, SkyMap


def resampled(sky: SkyMap, nside: int, frame: str | None) -> Array:
    """RING values, NaN where any part of a pixel is missing. Rotation takes the nearest pixel."""
    values = sky.values
    values[values == UNSEEN] = np.nan
    if sky.frame and frame and sky.frame != frame:
        theta, phi = ring_pixel_centres(max(nside, sky.nside))
        there = rotate(Angles(theta, phi, np.zeros(len(theta))), frame, sky.frame)
        values = values[:, Healpix_Base(sky.nside, "RING").ang2pix(np.stack([there.theta, there.phi], axis=1))]
        if len(values) == 3:
            turned = (values[1] + 1j * values[2]) * np.exp(-2j * np.asarray(there.psi))
            values[1:] = turned.real, turned.imag
    have = nside_of(values)
    if have == nside:
        return values
    nested = in_nested_order(values)  # in which the parts of a coarser pixel lie together
    if have > nside:
        nested = nested.reshape(len(values), 12 * nside**2, -1).mean(axis=2)
    else:
        nested = np.repeat(nested, (nside // have) ** 2, axis=1)
    return in_ring_order(nested)


def mask_weights(mask: SkyMap, nside: int, frame: str | None) -> Array:
    """RING weights from 0 to 1. A binary mask stays binary: a pixel that is partly cut is cut."""
    if frame and not mask.frame:
        raise Refusal(
            f"{mask.source}: header key 'COORDSYS' is missing, and the data are {frame}; "
            "give the mask's frame with --mask-frame (mask_frame in the config)"
        )
    given = mask.columns["values"][0, mask.solved]
    if given.min(initial=0) < -1e-6 or given.max(initial=0) > 1 + 1e-6:
        raise Refusal(f"{mask.source}: the mask's values run from {given.min():g} to {given.max():g}; give 0 to 1")
    weights = np.nan_to_num(resampled(mask, nside, frame)[0]).clip(0, 1)
    return np.floor(weights + 1e-9) if np.all((given == 0) | (given == 1)) else weights
