"""Mean functions for `ProSparGP`, which its predictions return to far from the data."""

from prospar_lightning.gp.means import Constant, Linear, Mean, Zero

__all__ = ["Constant", "Linear", "Mean", "Zero"]
