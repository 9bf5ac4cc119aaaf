"""Estimate a solve's memory before any sample is read."""

import resource
from collections.abc import Sequence

import numpy as np
import psutil

from skyloom.core.errors import Refusal
from skyloom.core.parallel import Team
from skyloom.mapmaking.sharing.limits import cgroup_limits_bytes, slurm_grants_bytes
from skyloom.mapmaking.sharing.tiling import Tile, units
from skyloom.maps.pixels import nested_pixels

GB = 1e9
_PROGRAM_BYTES = 0.25 * GB
_VECTORS = 9  # b, x, r, two directions and their images, and the preconditioner's


def available_bytes(team: Team) -> float:
    """This rank's share of the tightest limit: free memory, SLURM's grant, the cgroup's or ulimit's."""
    node = [psutil.virtual_memory().available + team.ranks_on_node * _PROGRAM_BYTES]
    node += [*slurm_grants_bytes(team.ranks_on_node), *cgroup_limits_bytes()]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(min(node) / team.ranks_on_node, address_space if address_space > 0 else np.inf)


def pointing_budget_bytes(
    team: Team,
    tiles: Sequence[Tile],
    nside: int,
    stokes: int,
    limit_gb: float | None,
    source: object,
    extra_bytes_a_pixel: int = 0,
    extra_bytes: int = 0,
) -> float:
    """What is left for the pointing and the preconditioner after the maps. Refuses if not even they fit.

    ``extra_bytes_a_pixel`` is whatever else this rank will hold for each observed pixel, and ``extra_bytes`` in all.
    """
    limit = available_bytes(team) if limit_gb is None else limit_gb * GB / team.ranks_on_node
    per_pixel = 8 * (stokes * (_VECTORS + team.threads) + (1 + team.threads) * (2 if stokes == 1 else 7))
    per_pixel += extra_bytes_a_pixel
    buffers = 100 * team.threads * max((len(tile) + tile.fft_length for tile in tiles), default=0)
    buffers += 50 * team.threads * max((len(unit) * len(unit[0]) for unit in units(tiles) if len(unit) > 1), default=0)
    needed = _PROGRAM_BYTES + extra_bytes + buffers + 12 * nside**2 * per_pixel
    with team.together():
        needed += _flagged_samples(tiles) * 8 * (_VECTORS + team.threads + 5)  # each is an unknown, with its keys
        if needed > 0.2 * limit:  # the whole sky would be a burden, so see how much of it is observed
            needed -= 12 * nside**2 * per_pixel * (1 - _observed_fraction(tiles, nside))
        if needed > limit:
            raise Refusal(
                f"{source}: at 'nside' {nside} each rank needs about {needed / GB:.2f} GB of memory but has "
                f"{limit / GB:.2f} GB; lower nside, raise --memory-gb, or use more nodes"
            )
    return 0.85 * (limit - needed)


def _flagged_samples(tiles: Sequence[Tile]) -> float:
    """Judged by up to 20 tiles."""
    stride = 1 + len(tiles) // 20
    flags = (tile.chunk.bad(tile.start, tile.stop) for tile in tiles[::stride])
    return stride * sum(int(bad.sum()) for bad in flags if bad is not None)


def _observed_fraction(tiles: Sequence[Tile], nside: int) -> float:
    """Of the sky in cells of 16 by 16 pixels, from up to 200 tiles."""
    coarse = max(1, nside // 16)
    seen = np.zeros(12 * coarse**2, bool)
    for tile in tiles[:: 1 + len(tiles) // 200]:
        start, stop = tile.start, min(tile.stop, tile.start + (1 << 17))
        seen[nested_pixels(coarse, tile.chunk.angles(start, stop, tile.chunk.bad(start, stop), False))] = True
    return float(seen.mean())
