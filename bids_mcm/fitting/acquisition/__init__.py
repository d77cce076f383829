"""What was measured, as arrays: the gradient scheme, the pulse timings and the voxels."""
