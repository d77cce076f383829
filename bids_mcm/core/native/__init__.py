"""From kernels to machine code.

Only this package imports numba, and only a kernel that is not in the cache imports this package.
"""
