"""Fitting a blend's error bars and weights to held-out rows."""
