"""Rank layout, collectives, the Lightning strategy and SLURM."""
