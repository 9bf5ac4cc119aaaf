"""How loops are compiled: cached on disk, and free of the GIL."""

import contextlib
import fcntl
import hashlib
import pickle
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import IO, Any

import llvmlite.binding
import numba
from numba.core import config
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features
from numba.core.runtime import rtsys
from numba.core.sigutils import normalize_signature

from skyloom import __version__
from skyloom.core.caches import temporary_cache, user_cache, writable

Decorator = Callable[[Callable[..., Any]], Any]

_TRIED_NUMBA = (0, 68)
_CACHE_FAULTS = (OSError, EOFError, pickle.UnpicklingError)  # a full disk, a stale NFS handle, a cut file
_LONGEST_WAIT_S = 30  # for another process's compilation, since that process may have been stopped
_settings: Any = config  # numba makes its attributes at run time


class _Cache(FunctionCache):
    """numba's cache, made safe to share between jobs. Whatever goes wrong with it costs only a compilation."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self._turn: IO[str] | None = None
        before, _settings.CACHE_DIR = _settings.CACHE_DIR, str(folder)
        try:
            super().__init__(function)
        finally:
            _settings.CACHE_DIR = before

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """On None, numba compiles and then saves. Ranks get here together, so one does that and the others wait."""
        if (code := self._load(sig, target_context)) is None:
            self._await_turn()
            if (code := self._load(sig, target_context)) is not None:
                self._end_turn()
        return code

    def _await_turn(self) -> None:
        """The lock lies among the node's temporary files, since network disks may have no locks."""
        self._end_turn()  # left by a compilation that failed
        name = hashlib.sha256(f"{self.cache_path}/{self._impl.filename_base}".encode()).hexdigest()[:16]
        deadline = time.monotonic() + _LONGEST_WAIT_S
        if (folder := temporary_cache()) is None:
            return
        with contextlib.suppress(OSError):
            self._turn = (folder / f"{name}.lock").open("w")
            while time.monotonic() < deadline:
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(self._turn, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    return
                time.sleep(0.02)

    def _end_turn(self) -> None:
        if self._turn:
            self._turn.close()

    def _load(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(*_CACHE_FAULTS):
            if numba.version_info.short == _TRIED_NUMBA:
                # Skips loading numba's compiler, which takes a tenth of a large map's time. This rests on internals.
                rtsys.initialize(target_context)
                code = self._load_overload(sig, target_context)
            else:
                code = super().load_overload(sig, target_context)
            # Two jobs that compile for different types at once can each save under the other's number.
            if code is not None and code.signature.args == tuple(normalize_signature(sig)[0]):
                return code
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(*_CACHE_FAULTS):
            super().save_overload(sig, data)
        self._end_turn()


@cache
def _cache_folder() -> Path | None:
    """One for each kind of processor, or unlike nodes would race to save their code under one name."""
    processor = _settings.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    features = _settings.CPU_FEATURES or get_host_cpu_features()
    name = f"skyloom-{__version__}-{processor}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"
    places = (lambda: _settings.CACHE_DIR, lambda: Path(__file__).parent / "__pycache__", user_cache, temporary_cache)
    return next((Path(base, name) for place in places if (base := place()) and writable(Path(base, name))), None)


def _compiler(**options: Any) -> Decorator:
    def compile_lazily(function: Callable[..., Any]) -> Any:
        compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
        if folder := _cache_folder():
            with contextlib.suppress(RuntimeError):  # numba could not write there after all
                compiled._cache = _Cache(function, folder)
        return compiled

    return compile_lazily


kernel: Decorator = _compiler(fastmath={"contract", "reassoc", "nsz"})
# For pointing, where a sample must get the same pixel wherever it falls in a slice.
exact_kernel: Decorator = _compiler()
inlined: Decorator = numba.njit(inline="always")
