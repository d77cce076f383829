"""Simulations and peers that the tests and the benchmarks share."""
