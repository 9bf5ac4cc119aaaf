"""Save the solver's state at intervals and on signals, and resume it on any number of ranks."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from skyloom.core.arrays import Array
from skyloom.core.errors import Refusal
from skyloom.core.files import attribute, create_hdf5, open_hdf5
from skyloom.core.parallel import log
from skyloom.mapmaking.cg import Progress
from skyloom.mapmaking.sharing.unknowns import Unknowns

_VECTORS = ("x", "r", "direction", "applied")


class Checkpoint:
    """A checkpoint is trusted only if its ``settings`` and its right-hand side ``b`` are today's.

    ``b`` depends on every sample, angle, flag and noise model, so it stands for all of them.
    """

    def __init__(self, path: Path, interval_s: float, settings: str, unknowns: Unknowns, b: Array) -> None:
        self._path, self._interval_s, self._settings = path, interval_s, settings
        self._unknowns, self._b = unknowns, b
        self._saved_at = time.monotonic()
        self._signals: set[int] = set()

    def load(self) -> Progress | None:
        team = self._unknowns.team
        if not team.on_root(self._path.exists):
            return None
        with team.together():
            state = self._read()
        if all(team.gather(state is not None)):
            return state
        log.warning("%s: holds other data or settings; starting afresh", self._path)
        return None

    def _read(self) -> Progress | None:
        # A damaged file or someone else's is refused here, and so is never overwritten.
        with open_hdf5(self._path, "checkpoint") as file:
            if attribute(file, "settings") != self._settings:
                return None
            stored, keys = file["keys"][:], self._unknowns.keys()
            places = np.minimum(np.searchsorted(stored, keys), len(stored) - 1)
            b = file["b"][:]
            if np.any(stored[places] != keys) or np.abs(b[places] - self._b).max() > 1e-10 * np.abs(b).max():
                return None
            return Progress(
                residuals=file["residuals"][:].tolist(), **{name: file[name][:][places] for name in _VECTORS}
            )

    def observe(self, state: Progress) -> None:
        """Called by all ranks after each step."""
        team = self._unknowns.team
        due = time.monotonic() - self._saved_at >= self._interval_s
        wanted, terminated = team.sum([due or bool(self._signals), signal.SIGTERM in self._signals])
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
        team, owned = self._unknowns.team, self._unknowns.owned
        vectors = {"keys": self._unknowns.keys(), "b": self._b} | {name: getattr(state, name) for name in _VECTORS}
        shares = team.gather_on_root({name: vector[owned] for name, vector in vectors.items()})

        def write() -> None:
            order = np.argsort(np.concatenate([share["keys"] for share in shares]), kind="stable")
            with create_hdf5(self._path, "checkpoint") as file:
                file.attrs["settings"] = self._settings
                file["residuals"] = state.residuals
                for name in vectors:
                    file[name] = np.concatenate([share[name] for share in shares])[order]

        team.on_root(write)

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
