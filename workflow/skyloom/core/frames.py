"""Celestial frames, and the angles of a detector in them (COSMO convention)."""

from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, nearest

Frame = Literal["ecliptic", "galactic", "equatorial"]
FRAME_LETTERS: dict[str, str] = {"ecliptic": "E", "galactic": "G", "equatorial": "C"}
_FRAMES = {word: name for name, letter in FRAME_LETTERS.items() for word in (name, letter.lower())}
_FRAMES |= dict.fromkeys(("q", "celestial", "icrs", "fk5", "j2000"), "equatorial")


class Angles(NamedTuple):
    """Colatitude, longitude and, if asked for, the polarisation angle from south to east; radians."""

    theta: Array
    phi: Array
    psi: Array | None = None


def frame_name(text: str, source: object) -> str:
    """The frame that a name or a FITS ``COORDSYS`` value stands for."""
    word = str(text).strip().lower()
    if word not in _FRAMES:
        raise Refusal(f"{source}: 'frame' {text!r:.60} is unknown; {nearest(word, FRAME_LETTERS)}")
    return _FRAMES[word]


def same_frame(first: object, second: object) -> bool:
    ours, theirs = (str(text).strip().lower() for text in (first, second))
    return _FRAMES.get(ours, ours) == _FRAMES.get(theirs, theirs)


@cache
def rotation_matrix(source: str, target: str) -> Array:
    from healpy import Rotator  # a second to import, and most runs rotate nothing

    return np.asarray(Rotator(coord=[FRAME_LETTERS[source], FRAME_LETTERS[target]]).mat)


def to_vectors(angles: Angles) -> tuple[Array, Array | None]:
    """The line of sight and the polariser's direction, each of shape (3, n)."""
    cos_t, sin_t = np.cos(angles.theta), np.sin(angles.theta)
    cos_p, sin_p = np.cos(angles.phi), np.sin(angles.phi)
    sight = np.array([sin_t * cos_p, sin_t * sin_p, cos_t])
    if angles.psi is None:
        return sight, None
    south, east = np.cos(angles.psi), np.sin(angles.psi)
    return sight, np.array([south * cos_t * cos_p - east * sin_p, south * cos_t * sin_p + east * cos_p, -south * sin_t])


def to_angles(sight: Array, polariser: Array | None = None) -> Angles:
    x, y, z = sight
    theta, phi = np.arctan2(np.sqrt(x * x + y * y), z), np.arctan2(y, x)
    if polariser is None:
        return Angles(theta, phi)
    # Both components carry a factor sin(theta), which cancels.
    return Angles(theta, phi, np.arctan2(x * polariser[1] - y * polariser[0], -polariser[2]))


def rotate(angles: Angles, source: str, target: str) -> Angles:
    if source == target:
        return angles
    from skyloom.core.rotation import rotated  # numba is slow to import

    rows = tuple(map(tuple, rotation_matrix(source, target).tolist()))
    given = (np.array(() if values is None else values, float).ravel() for values in angles)
    theta, phi, psi = rotated(rows, *given)
    return Angles(theta, phi, None if angles.psi is None else psi)
