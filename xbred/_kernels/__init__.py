"""Numerics on plain arrays, most of them compiled by numba.

A *kernel* is a function that numba turns into machine code at its first call (see `compiler`).
Kernels are written as loops over single numbers, which compile faster than array expressions and
need no temporary arrays. They check no bounds, so the caller answers for the shapes.

Three habits recur. Results go into an array that the caller passes in. An empty array stands for
None, which would cost a second compilation. An index is cast with ``np.uint64`` to tell numba that
it is not negative, which spares a test at every element.

Modules that use numba are imported inside the functions that need them, which keeps ``import
xbred`` quick.
"""
