"""Experts on the nearest rows: local kriging, with a variogram for each place."""
