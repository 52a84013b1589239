"""Numba kernels for the search and the kriging."""
