"""What the kernels take, by name."""

from typing import NamedTuple

from numpy import ndarray


class Parameters(NamedTuple):
    """The parameters of `Experts` and those that they share, or their gradients.

    One that a model lacks has no entries. A shared one has a first axis of length 1, but its gradient is
    kept per expert, so that threads share nothing.
    """

    offsets: ndarray
    log_lengthscale: ndarray
    map: ndarray
    log_variance: ndarray
    log_nugget: ndarray
    log_temperature: ndarray
    log_noise: ndarray
    q_mean: ndarray
    q_log_scale: ndarray
    q_shear: ndarray
    shared_map: ndarray
    shared_log_noise: ndarray
    typical: ndarray


class Fixed(NamedTuple):
    """What shapes the experts but is not trained."""

    spread: ndarray
    home: ndarray
    hyperparameter_precision: float
    inducing_precision: float
    strength: float  # a factor on the hierarchical prior


class Shapes(NamedTuple):
    """The fields of `Prepared` or their gradients, with a nugget for its whitener, and priors per expert."""

    transform: ndarray
    points: ndarray
    nugget: ndarray
    q_root: ndarray
    log_variance: ndarray
    temperature: ndarray
    noise: ndarray
    priors: ndarray


class Frames(NamedTuple):
    """What envelopes are made from."""

    corrections: ndarray
    centre: ndarray
    transform: ndarray
    points: ndarray
    tilted: bool
    peak_weight: float
    lowest_peak: float


class Matrices(NamedTuple):
    """Each expert's arrays, as in `Factors`, or their gradients."""

    centre: ndarray
    transform: ndarray
    points: ndarray
    whitener: ndarray
    q_mean: ndarray
    q_root: ndarray


class Gates(NamedTuple):
    """Each expert's scalars, as in `Factors`, or their gradients."""

    log_variance: ndarray
    temperature: ndarray
    noise: ndarray
    exponent: ndarray  # (1,), but its gradient is kept per expert


class Kernel(NamedTuple):
    order: int
    cutoff: float


class Arrays(NamedTuple):
    """The arrays of `Factors`, made once for all the calls that use them."""

    matrices: Matrices
    gates: Gates
    kernel: Kernel
    ids: ndarray


class Offers(NamedTuple):
    """Each row's candidates. Only the first `counts` of a row are set."""

    experts: ndarray
    scores: ndarray
    counts: ndarray
    totals: ndarray  # log Σ exp of the scores of its whole shortlist


class Pairs(NamedTuple):
    """(row, expert) pairs, sorted by expert."""

    starts: ndarray  # where each expert's pairs start
    rows: ndarray  # each pair's row
    places: ndarray  # each slot's pair, or −1


class Scratch(NamedTuple):
    """One thread's blocks, with a column for each row at hand."""

    inputs: ndarray  # x − centre
    mapped: ndarray  # (x − centre) W
    k: ndarray
    slope: ndarray  # of k, by half the squared distance; it has no rows unless a gradient is wanted
    a: ndarray
