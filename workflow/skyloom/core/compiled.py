"""How loops are compiled: cached on disk, and free of the GIL."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_TRIED_NUMBA = (0, 68)


class _QuickCache(FunctionCache):
    """Loads machine code without first loading numba's compiler, which takes a tenth of a large map's time."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def compile_lazily(function: Callable[..., Any]) -> Any:
        compiled = numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
        if numba.version_info.short == _TRIED_NUMBA:  # the shortcut rests on numba's internals
            compiled._cache = _QuickCache(function)
        return compiled

    return compile_lazily


kernel = _compiler(fastmath={"contract", "reassoc", "nsz"})
# For pointing, where a sample must get the same pixel wherever it falls in a slice.
exact_kernel = _compiler()
inlined = numba.njit(inline="always")
