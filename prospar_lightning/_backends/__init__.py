"""What all Numba kernels share: compiling, threads and vector arithmetic."""
