"""The masks that the commands which solve for the sky take."""

from pathlib import Path
from typing import Annotated

from typer import Option

from skyloom.maps.skymap import SkyMap

SourceMask = Annotated[
    Path | None, Option(help="A HEALPix mask, 0 on bright sources, to keep them from making stripes.")
]


def read_mask(path: Path | None, frame: str | None, column: str | None = None) -> SkyMap | None:
    if path is None:
        return None
    from skyloom.maps.reader import read_map  # astropy is slow to import

    return read_map(path, frame=frame, column=column)
