"""The exact GP as a member (one model) of a blend.

`gp/exact` has the kernel and the search for its structure. This package fits that kernel to a table
(`fitting.py`), measures its errors (`cross_validation.py`), and predicts with it (`posterior.py`). The
automatic fit enters through `member.py`, or for several targets through `shared.py` and `cokriging.py`.
"""
