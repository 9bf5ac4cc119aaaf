"""A detector's beam, as users describe it.

In the beam's frame the line of sight is +z and the polariser +x. Rz(phi) Ry(theta) Rz(psi) carries it to the sky.
"""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from skyloom.core.errors import Refusal
from skyloom.core.values import number

BEAM_KEYS = ("beam_fwhm_arcmin", "beam_axis_ratio", "beam_angle_deg", "beam_file")
WIDEST_FWHM_ARCMIN, MOST_AXIS_RATIO = 5400, 4
_NARROWEST_FWHM_ARCMIN = 1e-3


@dataclass(frozen=True, kw_only=True)
class Beam:
    """An elliptical Gaussian, or the b_lm in a HEALPix FITS ``file``.

    ``fwhm_arcmin`` is the geometric mean of the two widths, and ``axis_ratio`` the major over the minor.
    ``angle_deg`` is the major axis's angle from the polariser, counted like psi.
    """

    fwhm_arcmin: float | None = None
    axis_ratio: float = 1.0
    angle_deg: float = 0.0
    file: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        plain: dict[str, Any] = {
            "axis_ratio": number(self.axis_ratio, "'beam_axis_ratio'", least=1, most=MOST_AXIS_RATIO),
            "angle_deg": number(self.angle_deg, "'beam_angle_deg'", "deg"),
        }
        if self.file is None:
            if self.fwhm_arcmin is None:
                raise Refusal("'beam_fwhm_arcmin' is missing; give the beam's width, or its 'beam_file'")
            plain["fwhm_arcmin"] = number(
                self.fwhm_arcmin, "'beam_fwhm_arcmin'", "arcmin", least=_NARROWEST_FWHM_ARCMIN, most=WIDEST_FWHM_ARCMIN
            )
        elif not (isinstance(self.file, str | os.PathLike) and str(self.file).strip() and "\0" not in str(self.file)):
            raise Refusal(f"'beam_file' is {self.file!r:.60}; give the path of a FITS file of b_lm")
        elif self.fwhm_arcmin is not None or plain != {"axis_ratio": 1, "angle_deg": 0}:
            raise Refusal("'beam_file' is the whole beam; remove it, or the beam's width, axis ratio and angle")
        else:
            plain["file"] = os.path.realpath(self.file)
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    @property
    def is_round(self) -> bool:
        """Whether it is known to be, so that its angle on the sky does not matter."""
        return self.file is None and self.axis_ratio == 1

    @classmethod
    def from_keys(cls, keys: dict[str, Any], source: object, folder: Path = Path()) -> "Beam":
        """From some of ``BEAM_KEYS``. A file's path counts from ``folder``."""
        fields = {key.removeprefix("beam_"): value for key, value in keys.items()}
        if isinstance(fields.get("file"), str) and fields["file"]:
            fields["file"] = folder / fields["file"]
        try:
            return cls(**fields)
        except Refusal as refusal:
            raise Refusal(f"{source}: {refusal}") from None

    def as_keys(self, folder: Path) -> dict[str, Any]:
        """What ``from_keys`` reads."""
        if self.file is not None:
            return {"beam_file": os.path.relpath(self.file, folder.resolve())}
        return dict(zip(BEAM_KEYS, (self.fwhm_arcmin, self.axis_ratio, self.angle_deg), strict=False))


PENCIL = Beam(fwhm_arcmin=_NARROWEST_FWHM_ARCMIN)
