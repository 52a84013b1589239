"""The experts' Numba kernels. Each restates a part of `portable`, and is tested against it."""
