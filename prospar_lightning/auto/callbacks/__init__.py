"""The Lightning callbacks of the automatic fit.

`ProSparModule` always adds `RunRounds`, which drives the fit. The command line adds the others, which
validate, show progress and log to TensorBoard.
"""
