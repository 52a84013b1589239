"""Li and Mak's product of sparse experts as a member (one model) of a blend.

The experts are a `ProSparGP` from `gp/prospar`, with a linear mean or a network from `auto/means`. The
automatic fit finds this package's `recipes.py` and `member.py` through `kinds.py`.
"""
