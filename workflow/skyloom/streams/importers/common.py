"""What several importers need."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from skyloom.arrays import Array
from skyloom.errors import Refusal
from skyloom.frames import Angles, to_angles


def required(value: Any, source: object, field: str, example: str) -> Any:
    """Units and frames are asked for, never guessed."""
    if not value:
        option = field.replace("_", "-")
        raise Refusal(
            f"{source}: does not record its {field!r}; give --{option} (input.{field} in the config): {example}"
        )
    return value


def detector_angles(quaternions: Array, detector: Array) -> Angles:
    """From boresight and detector quaternions, (x, y, z, w). NaN where the boresight's is not valid."""
    valid = np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 0.1
    matrices = (
        Rotation.from_quat(np.where(valid[:, None], quaternions, 0.5)) * Rotation.from_quat(detector)
    ).as_matrix()
    matrices[~valid] = np.nan
    return to_angles(matrices[:, :, 2].T, matrices[:, :, 0].T)
