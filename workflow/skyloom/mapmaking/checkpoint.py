"""Save the solver's state at intervals and on signals, and resume it on any number of ranks."""

import json
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.files import atomic, attribute, open_hdf5, stamp
from skyloom.core.options import declared
from skyloom.core.parallel import Team, log
from skyloom.mapmaking.cg import Progress
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.sharing.unknowns import Unknowns
from skyloom.streams.model import Stream
from skyloom.streams.writer import reserve

_VECTORS = ("x", "r", "direction", "applied")
_HEADER_BYTES = 1 << 16
_UNCHANGED_BY = {"max_iterations": 1, "allow_unconverged": False, "memory_gb": None}  # a rerun may allow more
_NAMED_IF_SET = (
    "pointing",
    "sources",
    "azimuth_span",
    "azimuth_slopes",
    "airmass",
    "deconvolve_beams",
)  # so that files from before these settings still match


class Checkpoint:
    """A checkpoint is trusted only if its settings and its right-hand side ``b`` are today's.

    ``b`` depends on every sample, angle, flag and noise model, so it stands for all of them.
    A map may take several solves; ``step`` says which is under way, in terms that JSON can hold.
    """

    def __init__(
        self, path: Path, interval_s: float, stream: Stream, settings: MapSettings, team: Team, samples: int
    ) -> None:
        self._path, self._interval_s, self._team = path, interval_s, team
        values = {
            entry.name: _UNCHANGED_BY.get(entry.name, getattr(settings, entry.name))
            for entry in declared(MapSettings)
            if entry.name not in _NAMED_IF_SET or getattr(settings, entry.name) != entry.default
        } | {"templates": tuple(settings.templates)}
        listed = ", ".join(f"{name}={value!r}" for name, value in values.items())
        self._identity = f"(MapSettings({listed}), {stream.frame!r}, {stream.unit!r}, {samples})"
        self._saved_at, self._consulted = time.monotonic(), False
        self._signals: set[int] = set()
        self.step: dict[str, Any] = {}

    def saved_step(self) -> dict[str, Any] | None:
        """The step that the file was saved in, if there is a file with these settings."""

        def read() -> dict[str, Any] | None:
            if not self._path.exists():
                return None
            # A damaged file or someone else's is refused here, and so is never overwritten.
            with open_hdf5(self._path, "checkpoint") as file:
                step = json.loads(file["step"][()].tobytes()) if "step" in file else {}
                return step if self._is_ours(file) else None

        return self._team.on_root(read)

    def resume(self, unknowns: Unknowns, b: Array) -> Progress | None:
        """Begin a solve. Only the first can be the one that was interrupted."""
        self._unknowns, self._b = unknowns, b
        consulted, self._consulted = self._consulted, True
        if consulted or not self._team.on_root(self._path.exists):
            return None
        with self._team.together():
            state = self._read()
        if all(self._team.gather(state is not None)):
            return state
        log.warning("%s: holds other data or settings; starting afresh", self._path)
        return None

    def _is_ours(self, file: h5py.File) -> bool:
        """Templates were listed in round or square brackets, as the caller had given them."""
        unbracketed = str.maketrans("", "", "[](),")
        return attribute(file, "settings").translate(unbracketed) == self._identity.translate(unbracketed)

    def _read(self) -> Progress | None:
        with open_hdf5(self._path, "checkpoint") as file:
            if not self._is_ours(file):
                return None
            stored, keys = file["keys"][:], self._unknowns.keys()
            places = np.minimum(np.searchsorted(stored, keys), len(stored) - 1)
            b = file["b"][:]
            if np.any(stored[places] != keys) or np.abs(b[places] - self._b).max() > 1e-10 * np.abs(b).max():
                return None
            return Progress(
                residuals=file["residuals"][:].tolist(),
                falls=file["falls"][:].tolist() if "falls" in file else [],
                **{name: file[name][:][places] for name in _VECTORS},
            )

    def observe(self, state: Progress) -> None:
        """Called by all ranks after each step."""
        due = time.monotonic() - self._saved_at >= self._interval_s
        wanted, terminated = self._team.sum([due or bool(self._signals), signal.SIGTERM in self._signals])
        if not wanted:
            return
        self._signals.discard(signal.SIGUSR1)
        self._save(state)
        self._saved_at = time.monotonic()
        if terminated:
            raise Refusal(
                f"{self._path}: stopped by SIGTERM and saved iteration {state.iterations}; "
                "run the same command to resume"
            )

    def _save(self, state: Progress) -> None:
        """Rank 0 gathers and writes one vector at a time."""
        team = self._team

        def gathered(vector: Array) -> Array:
            return np.concatenate(team.gather_on_root(vector[self._unknowns.owned]) or [vector[:0]])

        keys = gathered(self._unknowns.keys())
        order = np.argsort(keys, kind="stable")
        small = {
            "residuals": np.array(state.residuals),
            "falls": np.array(state.falls),
            "step": np.frombuffer(json.dumps(self.step).encode(), np.uint8),
        }
        vectors = {"b": self._b} | {name: getattr(state, name) for name in _VECTORS}
        with atomic(self._path, team) as scratch:
            shapes = {"keys": keys, **small} | {name: np.broadcast_to(0.0, keys.shape) for name in vectors}
            offsets = team.on_root(lambda: self._lay_out(scratch, shapes))

            def write(name: str, values: Array) -> None:
                with team.together():
                    if team.rank == 0:
                        with scratch.open("rb+") as file:
                            file.seek(offsets[name])
                            file.write(values.data)

            for name, values in {"keys": keys[order], **small}.items():
                write(name, values)
            for name, vector in vectors.items():
                write(name, gathered(vector)[order])

    def _lay_out(self, path: Path, like: dict[str, Array]) -> dict[str, int]:
        """HDF5 crashes on a full disk, so it writes only the headers, in room that was claimed first."""
        path.write_bytes(bytes(_HEADER_BYTES))
        with h5py.File(path, "w", locking=False) as file:
            stamp(file, "checkpoint")
            file.attrs["settings"] = self._identity
            return {name: reserve(file, name, len(values), values.dtype.str) for name, values in like.items()}

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """SIGUSR1 saves after the present step; SIGTERM saves and stops."""
        numbers = (signal.SIGTERM, signal.SIGUSR1) if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, lambda caught, _: self._signals.add(caught)) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
