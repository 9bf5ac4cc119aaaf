"""What several importers need."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.frames import Angles, to_angles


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


def detector_angles(quaternions: Array, detector: Array) -> Angles:
    """From boresight and detector quaternions, (x, y, z, w). NaN where the boresight's is not valid."""
    valid = np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 0.1
    matrices = (
        Rotation.from_quat(np.where(valid[:, None], quaternions, 0.5)) * Rotation.from_quat(detector)
    ).as_matrix()
    matrices[~valid] = np.nan
    return to_angles(matrices[:, :, 2].T, matrices[:, :, 0].T)
