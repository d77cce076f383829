"""Bootstraps and tests, on arrays."""
