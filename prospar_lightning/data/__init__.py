"""Turns tables and shards into shuffled rows, held-out rows and batches, without knowing of any model.

`ProSparDataModule` is the main caller. Start reading at `opener.py`, which opens what the user names as a
`Dataset` (`datasets.py`). `holdout.py` decides which rows are held out, and `loader.py` makes batches of the
others.
"""
