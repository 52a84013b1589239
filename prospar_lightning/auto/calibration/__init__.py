"""Calibration: adjusting a model's variances so that its intervals have their stated coverage.

The automatic fit's model is a blend of several Gaussian processes, called its members. The code here fits
each member's error bars, and its weight in the blend, to held-out rows. It also widens the error bars at
points that are unlike the training rows. Start with `calibrator.py`. docs/error-bars.md explains the method.
"""
