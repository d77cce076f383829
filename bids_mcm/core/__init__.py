"""Fit many small least-squares problems at once, and compile the kernels that do so.

A kernel is a function that numba compiles to machine code (`compiler`). Most kernels work on 16
problems at a time, one in each lane of a SIMD vector (`lanes`). The problems are mixtures: sums of
terms with non-negative amplitudes (`mixture`). Nothing here is specific to diffusion MRI.
"""

from bids_mcm.utils.compute.cpu import target_prebuilt_kernels

target_prebuilt_kernels()
