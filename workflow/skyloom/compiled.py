"""How loops are compiled: cached on disk, and free of the GIL."""

from numba import njit

kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})
# For pointing, where a sample must get the same pixel wherever it falls in a slice.
exact_kernel = njit(cache=True, nogil=True, error_model="numpy")
inlined = njit(inline="always")


@inlined
def sine_near_zero(x: float) -> float:
    """To rounding for |x| <= pi / 4. Unlike the library's sine, this lets a loop be vectorised."""
    s = x * x
    tail = 1 / 362880 + s * (-1 / 39916800 + s * (1 / 6227020800 - s / 1307674368000))
    return x + x * s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * tail)))
