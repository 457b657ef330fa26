"""Argument types and options for Numba kernels.

A kernel declared with these types is compiled once, whether its arrays are read-only, strided or broadcast.
"""

from numba import njit, types

VECTOR = types.Array(types.float64, 1, "A", readonly=True)
MATRIX = types.Array(types.float64, 2, "A", readonly=True)
CUBE = types.Array(types.float64, 3, "A", readonly=True)
INDICES = types.Array(types.int64, 1, "A", readonly=True)
NUMBER = types.float64

# For a kernel that allocates nothing. Numba then counts no references to its arrays, which in a short loop body
# can take longer than the arithmetic. Nor does it check each division for zero.
lean_kernel = njit(cache=True, error_model="numpy", _nrt=False)
