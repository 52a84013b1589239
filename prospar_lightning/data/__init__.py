"""Turns the user's data into shuffled rows, held-out rows and batches, without knowing of any model.

The data may be tables, or shards, which are tar files of rows for tables too large for memory.
`ProSparDataModule` is the main caller. Start reading at `opener.py`, which opens what the user names as a
`Dataset` (`datasets.py`). `holdout.py` decides which rows are held out, and `loader.py` makes batches of the
others.
"""
