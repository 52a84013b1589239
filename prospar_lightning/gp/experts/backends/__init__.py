"""The experts' heavy steps, in plain torch and in Numba."""
