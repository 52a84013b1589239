"""The named tuples of NumPy arrays in which the experts' kernels take their arguments.

Most mirror a class of tensors in gp/prospar/, which documents their fields.
"""

from typing import NamedTuple

from numpy import ndarray


class Parameters(NamedTuple):
    """The trained parameters of the experts (the model's small sparse GPs), or their gradients, as arrays.

    The fields are those of `Experts` and `Shared` in gp/prospar/parameters.py.

    A parameter that the model lacks is an empty array. The last three are shared by all experts, and have a
    first axis of length 1. Their gradients have one entry for each expert, so that no two threads write to
    one.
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
    """The untrained values that the compiled code needs to place the inducing points and evaluate the prior.

    They are buffers of `Experts` and settings of `Shared`, in gp/prospar/parameters.py.
    """

    spread: ndarray  # (J, d), the unit of the inducing points' offsets
    home: ndarray  # (J, m, d), where the offsets started; it is empty if no prior keeps them there
    hyperparameter_precision: float
    inducing_precision: float
    strength: float  # a factor on the hierarchical prior


class Shapes(NamedTuple):
    """Each expert's matrices, variances and prior terms, as computed from its parameters; or their gradients.

    `shapes.forward` fills them once in each training step. They are fields of `Prepared` in
    gp/prospar/factors.py, except that the nugget stands in place of the inverse Cholesky factor that is made
    from it, and that the priors are not yet summed over the experts.
    """

    transform: ndarray  # (J, d, d)
    points: ndarray  # (J, m, d)
    nugget: ndarray  # (J, m)
    q_root: ndarray  # (J, m, m)
    log_variance: ndarray  # (J,)
    temperature: ndarray  # (J,)
    noise: ndarray  # (J,)
    priors: ndarray  # (J, 2), each expert's KL and minus its log prior


class Frames(NamedTuple):
    """The arrays and settings from which the experts' envelopes are computed.

    An envelope is a quadratic in x that cheaply estimates an expert's log precision log p_j, so that only the
    promising experts need be evaluated at a row.
    """

    corrections: ndarray  # (J, 2 d + 1), each envelope's log stretches, shifts and height: `Experts.envelope`
    centre: ndarray  # (J, d)
    transform: ndarray  # (J, d, d)
    points: ndarray  # (J, m, d)
    tilted: bool  # whether the envelopes have cross terms
    peak_weight: float  # the factor on an expert's largest log p_j in its envelope's height
    lowest_peak: float  # the floor on that log p_j


class Matrices(NamedTuple):
    """The vectors and matrices with which each of the J experts predicts, or their gradients.

    An expert maps x to (x − `centre`) `transform`, and `points` are its inducing points in those coordinates.
    `whitener` is the inverse Cholesky factor of their kernel matrix. `q_mean` and `q_root` are the mean and
    the Cholesky factor of the variational posterior. `Factors` in gp/prospar/factors.py gives the shapes.
    """

    centre: ndarray
    transform: ndarray
    points: ndarray
    whitener: ndarray
    q_mean: ndarray
    q_root: ndarray


class Gates(NamedTuple):
    """The scalars (J,) that set each expert's weight in the product and its noise, or their gradients.

    They are the log of its kernel's variance, its temperature T_j, its noise variance, and the shared
    exponent c. Where its inducing points leave the variance λ_j unexplained, the expert's weight is
    proportional to exp(−T_j λ_j^c) / λ_j.
    """

    log_variance: ndarray
    temperature: ndarray
    noise: ndarray
    exponent: ndarray  # (1,), but its gradient is kept per expert


class Kernel(NamedTuple):
    """The experts' covariance function, Matérn or squared exponential, as the compiled code takes it."""

    order: int  # 2ν for a Matérn kernel, and 0 for the squared exponential
    cutoff: float  # how far below zero an exponent may go; see gp/tensors.py


class Arrays(NamedTuple):
    """All that the compiled code needs to evaluate the experts at any rows, as NumPy arrays.

    It mirrors the tensors of `Factors` in gp/prospar/factors.py, and is made once for all the calls that use
    it.
    """

    matrices: Matrices
    gates: Gates
    kernel: Kernel
    ids: ndarray  # (J,), each expert's number in the whole model


class Offers(NamedTuple):
    """The shortlist of experts that are worth evaluating at each of B rows, with room for S in each row.

    Only a row's first `counts` entries are set. The scores are cheap estimates of the experts' log
    precisions, from a quadratic (an envelope) for each expert.
    """

    experts: ndarray  # (B, S), the candidates' indices
    scores: ndarray  # (B, S), their envelopes' scores
    counts: ndarray  # (B,), how many candidates each row has
    totals: ndarray  # (B,), log Σ exp of the scores of the row's whole shortlist


class Pairs(NamedTuple):
    """The pairs of a row and one of its experts, sorted by expert. `pairs.sort_pairs` makes them."""

    starts: ndarray  # (J + 1,), where each expert's pairs start, and then the number of pairs
    rows: ndarray  # (pairs,), each pair's row
    places: ndarray  # (B, k), the position of each slot's pair, or −1 for an empty slot


class Scratch(NamedTuple):
    """One thread's working arrays for one expert, with a column for each of up to `WIDTH` rows of x."""

    inputs: ndarray  # (d, WIDTH), x − centre
    mapped: ndarray  # (d, WIDTH), (x − centre) W
    k: ndarray  # (m, WIDTH), the correlations k(Z, x)
    slope: ndarray  # their derivatives by half the squared distance; it is empty unless a gradient is wanted
    a: ndarray  # (m, WIDTH), the projection L⁻¹ k(Z, x)
