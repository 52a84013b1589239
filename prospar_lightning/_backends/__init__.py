"""Numba kernels for the CPU, which compute the same as plain torch functions in `gp/`, but faster.

`prospar/` has the kernels of the ProSpar-GP experts, and `nearest/` those of kriging from the nearest rows.
The modules in this folder serve both: `jit.py` compiles kernels and gives them threads, and `simd.py` has
their vector arithmetic. Here a *kernel* is a compiled function, unless it is called a kernel function.
"""
