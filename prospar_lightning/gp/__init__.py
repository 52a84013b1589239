"""The mathematics of the Gaussian processes, which the rest of the package trains, stores and serves.

Nothing here uses Lightning, file formats or process groups. `prospar/` holds ProSpar-GP, `exact/` the exact
GP, and `nearest/` local kriging. The modules beside them hold the parts that those share.
"""
