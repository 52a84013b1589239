"""Model selection, which tries several kinds of model briefly and decides which to train and blend.

`candidates.py` lists the candidates that suit a table. `comparison.py` compares them in two rounds, in each
of which `short_run.py` gives every candidate a short run. `rule.py` judges the results, and `winners.py`
initialises the chosen ones at their full size.
"""
