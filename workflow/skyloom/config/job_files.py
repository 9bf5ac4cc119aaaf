"""The user's own files, as the workflow's jobs meet them: watched for changes, and never wiped as outputs."""

import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

from skyloom.core.errors import Refusal
from skyloom.core.files import hdf5_format
from skyloom.core.fingerprints import fingerprint, with_linked
from skyloom.core.records import has_record, is_marked, read_record


class UsersFiles:
    def __init__(self, names: Iterable[str]) -> None:
        self._paths = {Path(name).absolute() for name in names}
        self._fingerprints: dict[tuple[Path, ...], str] = {}

    def fingerprint(self, inputs: Iterable[object]) -> str:
        """Of those among a rule's inputs. It is taken once, so a change during a job is seen by the next run."""
        named = (Path(name).absolute() for name in inputs if isinstance(name, str))
        paths = tuple(path for path in named if path in self._paths)
        if paths not in self._fingerprints:
            self._fingerprints[paths] = fingerprint(paths)
        return self._fingerprints[paths]

    def include(self, name: str) -> bool:
        return Path(name).exists() and os.path.realpath(name) in self._real_paths

    @cached_property
    def _real_paths(self) -> set[str]:
        return {os.path.realpath(file) for path in self._paths for file in with_linked(path)}

    def check_outputs(self, outputs: list[str]) -> None:
        """Snakemake deletes a job's outputs before it starts, or else takes them as done."""
        paths = [Path(name) for name in outputs]
        recorded = any(read_record(path) if path.suffix == ".json" else has_record(path) for path in paths)
        for path in filter(Path.exists, paths):
            if self.include(str(path)):
                raise Refusal(f"{path}: is both an input and a result; move it, or choose another 'output_dir'")
            if not (read_record(path) if path.suffix == ".json" else recorded or _is_result(path)):
                raise Refusal(
                    f"{path}: no record shows that skyloom made it, and a result would replace it; "
                    "move it away, or choose another 'output_dir'"
                )


def _is_result(path: Path) -> bool:
    return is_marked(path) and hdf5_format(path) != "skyloom-tod"  # users write streams too
