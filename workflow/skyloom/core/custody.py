"""While a command runs, keep it from replacing its own inputs, or any file that it was not asked to write.

``files.atomic`` asks before every write, so the check covers files that a stage adds beside its output.
"""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from skyloom.core.errors import Refusal
from skyloom.core.records import has_record, is_marked, owners


@dataclass
class Custody:
    """``outputs`` are the files that the command is known to write, the main one first."""

    outputs: list[Path]
    inputs: list[Path] = field(default_factory=list)
    written: list[Path] = field(default_factory=list)

    def check(self, path: Path) -> None:
        """Refuse unless ``path`` may be written."""
        if not path.exists():
            return
        if not path.is_file():
            raise Refusal(f"{path}: is a folder or a device; give 'output' the name of a file")
        if path in self.written:
            return
        for given in self._inputs_with_links(path):
            if given.exists() and given.samefile(path):
                raise Refusal(f"{given}: 'output' would overwrite this input; choose another name")
        if path not in self.outputs and not self.may_replace(path):
            raise Refusal(
                f"{path}: belongs to you or to another output, and {self.outputs[0].name} would replace it; "
                "move it away, or choose another 'output'"
            )

    def may_replace(self, path: Path) -> bool:
        """Whether a file that the user did not name is left from an earlier run for the same output."""
        found = owners(path)
        in_use = any(output != self.outputs[0] and output.exists() for output in found)
        return not in_use and (bool(found) or is_marked(path))

    def _inputs_with_links(self, path: Path) -> list[Path]:
        import h5py

        from skyloom.core.fingerprints import with_linked

        # Walking the inputs takes time, and they cannot link to a map or a table that skyloom wrote.
        if not h5py.is_hdf5(path) and (is_marked(path) or has_record(path)):
            return self.inputs
        return [file for given in self.inputs for file in with_linked(given)]


_active: list[Custody] = []


@contextmanager
def custody(outputs: list[Path]) -> Iterator[Custody]:
    _active.append(Custody(outputs))
    try:
        yield _active[-1]
    finally:
        _active.pop()


def protect(inputs: Iterable[str | Path]) -> None:
    """Name files that the running command reads."""
    for keeper in _active:
        keeper.inputs += map(Path, inputs)
        for path in keeper.outputs:
            keeper.check(path)


def announce(*paths: Path) -> None:
    """Refuse now, and not after the work, if files that will be written beside the output may not be."""
    for keeper in _active:
        for path in paths:
            keeper.check(path)


def claim(path: Path) -> None:
    """Call just before ``path`` is written."""
    for keeper in _active:
        keeper.check(path)
        keeper.written.append(path)


def is_free(path: Path) -> bool:
    """Whether the running command could write ``path`` beside its output."""
    return not path.exists() or all(keeper.may_replace(path) for keeper in _active)


def try_writing(path: Path) -> None:
    """Refuse a place that cannot be written, and leave nothing there."""
    try:
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir():
            raise Refusal(f"{path}: cannot be written, since {folder} is not a folder; choose another place")
        with tempfile.TemporaryDirectory(prefix=".partial.", dir=folder) as trial:
            Path(trial, f".partial.{path.name}").write_bytes(b"0")
    except OSError as error:
        raise Refusal(
            f"{path}: cannot be written ({error.strerror}); free some space, or choose another place or name"
        ) from error
