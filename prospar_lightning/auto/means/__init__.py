"""The mean functions that `auto/members/experts` puts under its experts.

A `LinearMean` is a plane, to which a `CoarseMean` and its `Scarcity` are added if the inputs have holes. A
`Network` is learned, and also gives the experts their amplitude and their features.
"""
