"""The CPU fast path: `gp.portable` restated in Numba, and tested against it."""
