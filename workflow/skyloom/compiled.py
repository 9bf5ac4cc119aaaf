"""The one way in which loops are compiled: cached on disk, and free of the GIL."""

from numba import njit

kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})
