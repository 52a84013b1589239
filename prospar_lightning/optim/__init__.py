"""Optimisers, learning-rate schedules, and the time that they may take."""
