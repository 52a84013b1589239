"""The mathematics of the exact GP: its kernel, its marginal likelihood, and the search for its structure.

Read `terms.py` and `kernel.py` first. `likelihood.py` and `hyperparameters.py` fit a kernel of a given
structure. `search.py` chooses the structure, by trying those changes in `moves.py` that the cheap tests in
`residuals.py` do not rule out. `outliers.py` uses a quick exact GP to find rows with a wrong target. The
model that the automatic fit builds on all this is in `auto/members/exact/member.py`.
"""
