"""What several importers need."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal, one_line
from skyloom.core.frames import Angles, to_angles
from skyloom.core.parallel import log
from skyloom.core.units import canonical_unit, convertible
from skyloom.streams.importers.settings import Input


class Notices:
    """Gives each notice for the first file only, since hundreds of files may share a layout."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def give(self, source: object, text: str) -> None:
        if text not in self._given:
            self._given.add(text)
            log.warning("%s: %s", source, one_line(text))


def signal_unit(stated: str | None, settings: Input, source: object, notices: Notices) -> str | None:
    """The file's own unit. The option replaces only one that it cannot be converted to, such as counts."""
    if not (stated and settings.unit):
        return stated or settings.unit
    stated, given = canonical_unit(stated, source), canonical_unit(settings.unit)
    if stated == given:
        return given
    if convertible(stated, given):
        notices.give(source, f"the signal is read in its own unit, {stated}, and not in {given}")
        return stated
    notices.give(source, f"the signal is marked {stated!r}, but is labelled {given!r} as asked, with no conversion")
    return given


def ask_for(source: object, examples: Mapping[str, str]) -> None:
    """Refuse if any field is named. Units and frames are asked for, never guessed."""
    if examples:
        options = "; ".join(f"--{field.replace('_', '-')} ({example})" for field, example in examples.items())
        raise Refusal(
            f"{source}: does not record its {', '.join(map(repr, examples))}; "
            f"give {options}, or set the same under `input` in the config"
        )


def required(value: Any, source: object, field: str, example: str) -> Any:
    ask_for(source, {} if value else {field: example})
    return value


def masked_flags(flags: Array, bits: int | None) -> Array:
    """Which samples have one of these bits set, or any bit for None. A blank flag is bad.

    So is a float too large to have kept its low bits.
    """
    if bits is None:
        return np.asarray(flags != 0)
    blank = ~(np.abs(flags) < 2.0**53) if flags.dtype.kind == "f" else False
    return blank | (np.where(blank, 0, flags).astype(np.int64) & bits != 0)


def detector_angles(quaternions: Array, detector: Array) -> Angles:
    """From boresight and detector quaternions, (x, y, z, w). NaN where the boresight's is not valid."""
    valid = np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 0.1
    boresight = Rotation.from_quat(np.where(valid[:, None], quaternions, 0.5))
    matrices = (boresight * Rotation.from_quat(detector)).as_matrix()
    matrices[~valid] = np.nan
    polariser, _, sight = matrices.T  # where the detector's x, y and z axes point
    return to_angles(sight, polariser)
