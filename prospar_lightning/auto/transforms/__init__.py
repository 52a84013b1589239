"""Inputs and targets on their way in and out."""
