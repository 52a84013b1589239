"""The mathematics of the model `nearest`: local kriging, with a variogram that varies from place to place.

`tiles.py` stores the training rows in search trees, as `layout.py` describes, and `index.py` finds the
neighbours of a query point in them. `model.py` holds the learned parameters, and predicts from those
neighbours by means of `kriging.py` and `far_field.py`. `auto/members/nearest` trains the model, with help
from `replicates.py`.
"""
