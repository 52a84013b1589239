"""The mean functions of the product of sparse GP experts in `auto/members/experts`.

A `LinearMean` is a plane. If the inputs have holes (large regions without rows), a `CoarseMean` is added to
bridge them, with the local `Scarcity` of rows as a covariate. A `Network` is a learned mean, which also
supplies the experts' input features and scales their output.
"""
