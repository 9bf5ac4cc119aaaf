"""What a user can tell an importer."""

from typing import Literal

from pydantic import Field

from skyloom.core.frames import Frame
from skyloom.core.sections import Section, positive

Format = Literal["skyloom", "toast", "litebird", "planck-lfi", "planck-hfi", "table"]


class Input(Section):
    files: list[str] = []
    """Paths or glob patterns."""
    format: Format | None = None
    """skyloom, toast, litebird, planck-lfi, planck-hfi or table. null: recognised by content."""
    frame: Frame | None = None
    """Frame of the pointing, where the files do not record it."""
    unit: str | None = None
    """Unit of the signal, where the files do not record it."""
    ignore_flags: bool = False
    """Keep flagged samples, as litebird_sim's own binner does."""
    flag_mask: int | None = Field(default=None, ge=0, lt=2**53)
    """The bits of a detector's flags that mark bad samples. null: all, or for TOAST 7."""
    columns: dict[str, str] = {}
    """Names in the file, by role: signal, time, ra, dec, psi, flags, good, elevation, and more; see the manual."""
    templates: list[str] = []
    """Table columns to keep as templates."""
    hdu: str | None = None
    """Name or number of the FITS table, or its path in an HDF5 file. null: the first that has the signal column."""
    angle_unit: Literal["deg", "rad"] | None = None
    """Unit of a table's angles, if it does not say."""
    time_unit: Literal["s", "ms", "day"] | None = None
    """Unit of a table's time, if it does not say."""
    sample_rate_hz: float | None = positive(None)
    """For a table without a time column."""
    simultaneous: bool = True
    """Take tables that cover the same times as different detectors."""
    iau: bool = False
    """The polarisation angle follows the IAU convention, not COSMO."""
    ideal_plate: bool = False
    """Take a half-wave plate as ideal, even if the files say that it is not."""
    psi_offsets_deg: dict[str, float] = {}
    """Added to the polarisation angle, by detector."""
    time_constants_s: dict[str, float] = {}
    """A single pole for every stage to undo, by detector."""
