"""The transforms between the user's table and the features and targets that the Gaussian processes see.

`table.py` applies them, and `choosing.py` chooses them. `basis.py` standardises several targets, or
compresses many into principal components.
"""
