"""Optimisers, learning-rate schedules and time budgets, for the code that fits and trains models."""
