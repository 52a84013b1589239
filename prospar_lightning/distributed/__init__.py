"""Running on several processes: the layout of ranks, collectives, the Lightning strategy and SLURM.

A rank is one process. A model's experts (its many small local GPs) may be divided among several ranks, each
of which then holds one *partition*. The ranks that together hold one copy of the model are a *replica*, and
each replica takes a part of the rows of each batch.

Start at `strategy.py`. The `training`, `auto` and `cli` packages call this one.
"""
