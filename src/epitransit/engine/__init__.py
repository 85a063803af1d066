"""Compiled kernels and their cache; the solvers; derivatives."""
