"""The mathematics of the exact GP: its kernel, its marginal likelihood, and the choice among kernels.

Read `kernel.py` first, then `likelihood.py` and `search.py`. `outliers.py` uses a quick exact GP to find rows
with a wrong target. The member of a blend that is built on all this is in `auto/members/exact/member.py`.
"""
