"""Running on several processes: the layout of ranks, collectives, the Lightning strategy and SLURM.

Start at `strategy.py`. The `training`, `auto` and `cli` packages call this one.
"""
