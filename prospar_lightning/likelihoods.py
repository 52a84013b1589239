"""Likelihoods for `ProSparGP`: how an observation depends on the latent function."""

from prospar_lightning.gp.likelihoods import Gaussian, Likelihood

__all__ = ["Gaussian", "Likelihood"]
