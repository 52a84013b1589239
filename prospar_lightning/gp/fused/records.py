"""What the kernels take, by name. Fields are tensors in Python and arrays in compiled code."""

from typing import Any, NamedTuple


class Matrices(NamedTuple):
    """Each expert's arrays, as in `Factors`, or their gradients."""

    centre: Any
    transform: Any
    points: Any
    whitener: Any
    q_mean: Any
    q_root: Any


class Gates(NamedTuple):
    """Each expert's scalars, as in `Factors`, or their gradients."""

    log_variance: Any
    temperature: Any
    noise: Any
    exponent: Any  # (1,), but its gradient is kept per expert, so that threads share nothing


class Kernel(NamedTuple):
    order: int
    cutoff: float


class Pairs(NamedTuple):
    """(row, expert) pairs, sorted by expert."""

    starts: Any  # where each expert's pairs start
    rows: Any  # each pair's row
    places: Any  # each slot's pair, or −1


class Scratch(NamedTuple):
    """One thread's blocks, with a column for each row at hand."""

    inputs: Any  # x − centre
    mapped: Any  # (x − centre) W
    k: Any
    slope: Any  # of k, by half the squared distance
    a: Any
