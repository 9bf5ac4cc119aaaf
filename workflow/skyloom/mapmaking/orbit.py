"""Look for the orbital dipole in a residual. It is no fixed sky, so GLS turns it into a far larger false dipole."""

from collections.abc import Sequence

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.frames import to_vectors
from skyloom.core.units import convertible, unit_factor
from skyloom.instrument.dipole import UK_PER_KMS
from skyloom.mapmaking.sharing.tiling import Tile
from skyloom.mapmaking.solver import MapMaker

_BLOCK = 256  # each has its own offset, and they count as independent
_SURE_SIGMAS, _NOTABLE_SHARE = 6.0, 0.02


def holds_orbital_dipole(maker: MapMaker, x: Array, tiles: Sequence[Tile]) -> bool:
    """False where the stream has no velocity, or is in no unit of temperature. All ranks must ask together."""
    stream, pointing = maker.stream, maker.pointing
    if not convertible(stream.unit, "uK") or all(chunk.velocity_kms is None for chunk in stream.chunks):
        return False
    factor = UK_PER_KMS * unit_factor("uK", stream.unit, stream)

    def sums(tile: Tile) -> Array:
        """The residual's overlap with the dipole, that overlap's variance, and the dipole's power."""
        chunk, rows, width = tile.chunk, pointing.of(tile), min(_BLOCK, tile.step, len(tile))
        bad = chunk.bad(tile.start, tile.stop)
        sight = to_vectors(chunk.angles(tile.start, tile.stop, bad))[0]
        dipole = factor * np.sum(sight * chunk.values("velocity_kms", tile.start, tile.stop, bad).T, axis=0)
        good = ~pointing.is_flagged(rows.places[tile.core])
        blocks = np.cumsum(np.arange(len(tile)) % (tile.step if chunk.circles else len(tile)) % width == 0)
        dipole = good * (dipole - (np.bincount(blocks, good * dipole) / np.bincount(blocks, good).clip(1))[blocks])
        overlaps = np.bincount(blocks, dipole * maker.equations.residual(x, stream.chunks, tile, rows)[tile.core])
        return np.array([overlaps.sum(), overlaps @ overlaps, dipole @ dipole])

    with maker.team.together():
        parts = maker.team.map(sums, [tile for tile in tiles if tile.chunk.velocity_kms is not None])
    overlap, variance, power = maker.team.sum(sum(parts, np.zeros(3)))
    return bool(overlap > max(_SURE_SIGMAS * variance**0.5, _NOTABLE_SHARE * power))
