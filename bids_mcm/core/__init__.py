"""Vectorised least squares for mixtures. Nothing here knows of diffusion or of files."""

from bids_mcm.utils.compute.cpu import target_prebuilt_kernels

target_prebuilt_kernels()
