"""The fitted model of the automatic fit, which blends several Gaussian processes into one prediction.

Each Gaussian process in a blend is called a member. `mixture.py` has the formulas, `blend.py` the blend for
one target or principal component, and `outputs.py` the model of all targets.
"""
