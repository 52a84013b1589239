"""The kinds of Gaussian process that the automatic fit can blend. Each model in the blend is a *member*.

The rest of `auto/` uses a member only through three interfaces: `Recipe` (its settings), `Member` (training
and storage) and `Posterior` (prediction). The packages `exact`, `experts` and `nearest` implement them, and
`kinds.py` finds those packages by name.
"""
