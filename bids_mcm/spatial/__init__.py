"""Registration, warps and interpolation."""
