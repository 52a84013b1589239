"""A whole kind of member, as small as one can be: Bayesian regression on Fourier features."""
