"""Rank compartment models on the mean signal of a region (Ferizi et al. 2013)."""
