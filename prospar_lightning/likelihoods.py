"""Likelihoods for `ProSparGP`: how an observation depends on the latent function."""

from prospar_lightning.gp.likelihoods import Bernoulli, Gaussian, Likelihood, Poisson, StudentT

__all__ = ["Bernoulli", "Gaussian", "Likelihood", "Poisson", "StudentT"]
