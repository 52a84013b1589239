"""Kriging from the nearest training rows as a member (one model) of a blend.

`gp/nearest` has the search and the mathematics, and this package trains them and predicts with them. The
automatic fit finds its `recipes.py` and `member.py` through `kinds.py`.
"""
