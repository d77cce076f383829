"""Vectorised least squares for mixtures. Nothing here knows of diffusion or of files."""
