"""The transforms between the user's table and the features and targets that the Gaussian processes see.

`table.py` applies them, `choosing.py` chooses them, and `basis.py` divides several targets into components.
"""
