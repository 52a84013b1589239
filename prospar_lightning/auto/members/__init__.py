"""The kinds of Gaussian process that the automatic fit can blend, behind one protocol."""
