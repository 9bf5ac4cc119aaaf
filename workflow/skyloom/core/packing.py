"""Outputs whose name asks for gzip."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from skyloom.core.files import atomic


@contextmanager
def open_output(path: Path) -> Iterator[Any]:
    """A binary file that appears whole or not at all, and is gzipped if its name ends in .gz."""
    with atomic(path) as scratch, scratch.open("wb") as file:
        if path.suffix.lower() != ".gz":
            yield file
            return
        # The quickest level already squeezes out empty pixels, and noise does not compress.
        with gzip.GzipFile(path.name, "wb", compresslevel=1, fileobj=file, mtime=0) as packed:
            yield packed
