"""The choice of the rows that the automatic fit keeps from training, so that it can measure its errors.

`choosing.py` makes the choice, with `groups.py` and `holes.py` to examine the inputs. `rows.py` splits the
rows accordingly. The rules themselves are classes in `data/holdout.py`.
"""
