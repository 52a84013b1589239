"""The mathematics of the Gaussian processes, which the rest of the package trains, stores and serves.

Nothing here uses Lightning, file formats or process groups. `prospar/` holds ProSpar-GP, `exact/` the exact
GP, and `nearest/` local kriging. The modules beside them hold the parts that those share.

The automatic fit predicts with a *blend*, which is a weighted average of models. A *member* is one model in
the blend. docs/model.md describes the method, and defines the symbols.
"""
