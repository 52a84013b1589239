"""Numba kernels that build and search the index of `gp/nearest/`, and krige from the neighbours found."""
