"""What a fit has learnt of the sky in a stream. It travels with the stream, so that later maps need not ask again."""

from dataclasses import dataclass

from skyloom.core.arrays import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Findings:
    """They hold only for maps of this ``nside`` and ``frame``.

    ``pointing`` is nearest or bilinear. ``sources`` are the sorted NESTED pixels whose samples it cannot describe,
    or None if they have not been looked for.
    """

    nside: int
    frame: str
    pointing: str
    sources: Array | None = None
