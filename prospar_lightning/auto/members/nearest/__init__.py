"""Kriging from the nearest rows as a member of a blend."""
