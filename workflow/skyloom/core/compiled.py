"""How loops are compiled: cached on disk, and free of the GIL."""

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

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
_settings: Any = config  # numba makes its attributes at run time


class _Cache(FunctionCache):
    """numba's cache, made safe to share between jobs. Whatever goes wrong with it costs only a compilation."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        before, _settings.CACHE_DIR = _settings.CACHE_DIR, str(folder)
        try:
            super().__init__(function)
        finally:
            _settings.CACHE_DIR = before

    def load_overload(self, sig: Any, target_context: Any) -> Any:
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
