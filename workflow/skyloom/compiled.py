"""How loops are compiled: cached on disk, and free of the GIL."""

from numba import njit

kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})
# For pointing, where a sample must get the same pixel wherever it falls in a slice.
exact_kernel = njit(cache=True, nogil=True, error_model="numpy")
inlined = njit(inline="always")
