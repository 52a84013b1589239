"""Which members are trained."""
