"""Everything that uses a trained model: prediction, draws, estimators, suggested runs, reports and export.

Start at `loaded.py`. It defines `Surrogate`, the trained model that the other modules serve.
"""
