"""Kernels for `ProSparGP`: correlation functions of the scaled distance between two points."""

from prospar_lightning.gp.kernels import RBF, Kernel, Matern12, Matern32, Matern52

__all__ = ["Kernel", "Matern12", "Matern32", "Matern52", "RBF"]
