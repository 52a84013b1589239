"""The learned parameters of the local kriging model `nearest`, and its prediction from a point's neighbours.

An *expert* is a set of variogram parameters that sits at one training row. The rows are stored in random
subsets of rising density, called *levels*, and the experts sit at those of the first, sparsest level.
`NearestGP` holds the parameters as they are trained, and `Parameters` as a prediction uses them.
`auto/members/nearest` finds the neighbours and calls `predicted`. docs/model.md has the mathematics.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from prospar_lightning.gp.elementwise import (
    clip,
    constant,
    exp,
    expm1,
    joined,
    log,
    plain,
    sigmoid,
    sqrt,
    tanh,
)
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.nearest.far_field import FarField, surroundings
from prospar_lightning.gp.nearest.index import Neighbours
from prospar_lightning.gp.nearest.kriging import (
    LEAST_WEIGHT,
    STATISTICS,
    TERMS,
    Kriged,
    Variogram,
    fraction_to_edge,
)
from prospar_lightning.gp.nearest.replicates import MOSTLY_REPLICATES
from prospar_lightning.gp.partition import Partitioned
from prospar_lightning.gp.scaling import Float64Module
from prospar_lightning.gp.tensors import take

# Experts share parameters in a tree: this many experts have one parent, and this many parents have one
# grandparent. They are grouped by consecutive numbers, which belong to experts that lie close together.
FAMILY = 8
# The width of the hidden layers of the network that corrects the prediction.
HIDDEN = 64
# The bound on the size of the variogram's raw parameters, such as its log scales, amplitudes and nugget.
LOG_LIMIT = 12.0
# The bound on the size of the network's corrections to the log variance and to the standardised mean.
MOST_CORRECTION = 6.0
# The variance of the local model is at most this many times the target's.
MOST_VARIANCE = 4.0
# Even where all neighbours agree, the standard deviation is at least this share of the usual error.
LEAST_ERROR = 0.05
# Adam moves every parameter at about the same speed; this factor slows the drift down.
DRIFT_RATE = 0.3
# The precision of the normal prior on each expert's own parameters, and on its parent's and grandparent's.
PRIOR_PRECISION = 4.0


class Parameters(NamedTuple):
    """The parameters of the local kriging model as a prediction uses them, in tensors or in NumPy arrays.

    An expert is a set of variogram parameters that sits at one training row. A row of `experts` holds one
    expert's *raw* parameters: the unconstrained values of the fields of a `Variogram`, then a log factor on
    the variance, and last the d entries of a log metric. A log metric holds the logarithms of the factors by
    which a search multiplies the offsets, and has a mean of zero.
    """

    experts: Tensor  # (J, raw parameters)
    log_metric: Tensor  # (d,), in which the experts are found. The other neighbours are found in the experts'
    layers: list[tuple[Tensor, Tensor]]  # the matrix and the bias of each layer of the correcting network
    y_shift: Tensor  # this and the next three are as in `Units`
    y_scale: Tensor
    unit: Tensor
    error: Tensor
    measured_noise: bool = False  # whether it has learned its noise directly from replicates

    def as_arrays(self) -> "Parameters":
        """Return a copy in NumPy arrays and plain numbers, which are quicker for a single query point."""

        def copied(value: Tensor) -> Any:
            return plain(value.detach().cpu().double())

        layers = [(copied(matrix), copied(bias)) for matrix, bias in self.layers]
        tensors: dict[str, Any] = {
            name: copied(value) for name, value in self._asdict().items() if isinstance(value, Tensor)
        }
        return self._replace(**tensors, layers=layers)

    def at(self, offsets: Tensor, places: Tensor) -> Tensor:
        """Interpolate the unconstrained variogram parameters to each query point, as (n, parameters).

        The parameters are learned at a sparse subset of the training rows, and those of one such row are
        called an expert. `offsets` (n, k + 1, d) lead from the query points to their nearest experts, and
        `places` (n, k + 1) are those experts' numbers. They are mixed by Shepard's (1968) local weights,
        which vanish at the last of them.
        """
        squares = offsets**2 @ exp(2 * self.log_metric)
        weights = (1 + LEAST_WEIGHT - clip(fraction_to_edge(squares), 0, 1)) ** 2
        places = places[:, :-1]
        chosen = take(self.experts, places) if isinstance(places, Tensor) else self.experts[places]
        return (weights[:, :, None] * chosen).sum(1) / weights.sum(1)[:, None]

    def mixed_at(self, found: Neighbours, sizes: list[int]) -> Tensor:
        """Interpolate the unconstrained variogram parameters to the query points of a neighbour search.

        The first `sizes[0]` of the neighbours that were `found` for each query point are rows that carry
        learned parameters. The result is their weighted mean, (n, parameters).
        """
        return self.at(found.rows[:, : sizes[0], : len(self.log_metric)], found.places[:, : sizes[0]])

    def metrics(self, raw: Tensor) -> Tensor:
        """Return the weights (n, 2 d) that the neighbour search put on each input's squared offset.

        Kriging must measure distances as the search did. The first d weights are for the sparsest subset of
        the stored rows, and are the same everywhere. The other d are for the denser subsets, and come from
        `raw` (n, parameters), the unconstrained parameters at each query point.
        """
        local = raw[:, -len(self.log_metric) :]
        return exp(2 * joined(0 * local + self.log_metric, local))

    def log_metrics(self) -> Tensor:
        """Return the log factors on the inputs with which the neighbour search measures distance, (1 + J, d).

        Row 0 serves to find the nearest of the J experts (sets of local variogram parameters). Each other row
        belongs to one expert, and serves to find the neighbours around it. The result has no gradient.
        """
        return torch.cat([self.log_metric[None], self.experts[:, -len(self.log_metric) :]]).detach()

    def with_log_metrics(self, values: Tensor) -> "Parameters":
        """Return a copy of these parameters that has the distance metrics of an earlier neighbour search.

        `values` (1 + J, d) is what `log_metrics` returned at the time of that search. Kriging must use the
        metric in which the neighbours were found. The gradient passes straight through to the present
        parameters.
        """
        change = values - self.log_metrics()
        padded = nn.functional.pad(change[1:], (self.experts.shape[1] - change.shape[1], 0))
        return self._replace(log_metric=self.log_metric + change[0], experts=self.experts + padded)

    def variogram(self, raw: Tensor) -> Variogram:
        """Turn the unconstrained parameters `raw` (n, parameters) into a variogram for each query point.

        An unconstrained amplitude is the logarithm of what its term of the variogram adds at the usual
        distance between rows. That way a change of the scale or the power does not have to be offset by a
        change of the amplitude.
        """
        d = len(self.log_metric)
        raw = clip(raw, -LOG_LIMIT, LOG_LIMIT)
        ends = itertools.accumulate(Variogram.widths(d), initial=0)
        scale, shear, drift, amplitude, power, nugget = (
            raw[:, start:stop] for start, stop in itertools.pairwise(ends)
        )
        scale = exp(scale)
        power = 0.01 + 0.98 * sigmoid(power)
        at_spacing = expm1(power * log(1.0001 + (scale**2).reshape(-1, TERMS, d).mean(2)))
        return Variogram(
            scale, shear, DRIFT_RATE * drift, exp(amplitude) / at_spacing, power, exp(1.5 * nugget)
        )

    def moments(
        self, kriged: Kriged, centre: Tensor, raw: Tensor, variogram: Variogram, training: bool = False
    ) -> Moments:
        """Turn the result of kriging into predictive moments in the target's units.

        The kriging variance is scaled by how much rougher the neighbours are than the variogram says, as in a
        Student-t process (Shah et al. 2014). A small network then corrects it, and the mean, from the
        statistics of their residuals.

        `centre` (n,) is the target value to which the kriged mean is relative, and `raw` (n, parameters)
        holds the unconstrained parameters at each query point. In `training`, no gradient flows from the mean
        to the variance.
        """
        mean = centre + self.unit * kriged.mean
        nugget = variogram.nugget[:, 0]
        standardized_mean = clip((mean - self.y_shift) / self.y_scale, -4, 4)
        hidden = joined(kriged.statistics, standardized_mean[:, None])
        for matrix, bias in self.layers[:-1]:
            hidden = hidden @ matrix + bias
            hidden = hidden * sigmoid(hidden)
        matrix, bias = self.layers[-1]
        shift, log_factor = (MOST_CORRECTION * tanh((hidden @ matrix + bias) / MOST_CORRECTION)).T
        total = kriged.variance + nugget
        experts_log_factor = raw[:, -1 - len(self.log_metric)]
        variance = self.unit**2 * total * kriged.misfit * exp(log_factor + experts_log_factor)
        variance = variance + (LEAST_ERROR * self.error) ** 2
        variance = variance / (1 + variance / (MOST_VARIANCE * self.y_scale**2))
        # The mean is corrected in units of its possible error. Noise that replicates have measured is known
        # to be no part of that error.
        spread = sqrt(variance * kriged.variance / total if self.measured_noise else variance)
        mean = mean + shift * (constant(spread) if training else spread)
        return Moments(mean, variance * kriged.variance / total, 0 * variance, variance * nugget / total)


class Units(Float64Module):
    """The scales of the data, which are measured before training and kept in float64."""

    y_shift: Tensor  # the shift and the scale that standardise the target
    y_scale: Tensor
    spacing: Tensor  # the usual distance between neighbouring rows, in standardised inputs
    unit: Tensor  # the root mean square difference between the targets of neighbouring rows
    error: Tensor  # the usual error: the mean CRPS of leave-one-out predictions at the start of training

    def __init__(self) -> None:
        super().__init__()
        for name in ("y_shift", "y_scale", "spacing", "unit", "error"):
            self.register_buffer(name, torch.ones((), dtype=torch.float64))


class NearestGP(Partitioned):
    """The trainable parameters of `nearest`, which kriges one target with a variogram that varies in space.

    An *expert* is a set of variogram parameters that sits at one training row. Nearby experts share a parent
    in a tree, and nearby parents share a grandparent. An expert's unconstrained parameters are the common
    ones plus three offsets: its grandparent's, its parent's and its own. `experts` holds those three arrays.
    Their first axis runs over the grandparents, which are what is divided among processes, so `num_experts`
    counts grandparents.

    Args:
        inputs: The number of embedded inputs, d.
        experts: The number of experts to make room for.
        replicate_share: The share of predictions in training that may use other rows with the same inputs.
        hidden: The width of the small network that corrects the kriging mean and variance.
    """

    regional = True

    def __init__(self, inputs: int, experts: int, replicate_share: float = 0.0, hidden: int = HIDDEN) -> None:
        super().__init__()
        self.replicate_share = replicate_share
        self.hidden = hidden
        self.units = Units()
        # The variogram starts with a smooth term and a rough one. The nugget starts small, so that the rough
        # term has the first chance to explain what looks like noise.
        _, shears, drifts, *_ = Variogram.widths(inputs)
        scales = [-0.7] * inputs + [1.0] * inputs
        amplitudes = [0.0, -1.0]
        powers = [1.0, 0.0]
        nugget = -3.0
        start = [*scales, *[0.0] * (shears + drifts), *amplitudes, *powers, nugget, 0.0]
        self.common = nn.Parameter(torch.tensor(start))
        self.first_log_metric = nn.Parameter(torch.zeros(inputs))  # the metric in which experts are found
        self.log_metric = nn.Parameter(torch.zeros(inputs))  # the common one for the other neighbours
        self.resize(experts)
        widths = list(itertools.pairwise([STATISTICS + 1, hidden, hidden, 2]))
        self.matrices = nn.ParameterList(torch.zeros(1, *shape) for shape in widths)
        self.biases = nn.ParameterList(torch.zeros(width) for _, width in widths)

    def resize(self, experts: int) -> None:
        """Allocate parameters for at least this many `experts` (local variograms), replacing any there are.

        Their offsets from the common parameters are zero, so all start with the same variogram.
        """
        families = -(-experts // FAMILY**2)
        width = len(self.common) + len(self.log_metric)
        shapes = [(1, 1), (FAMILY, 1), (FAMILY, FAMILY)]
        self.experts = nn.ParameterList(self.common.new_zeros(families, *shape, width) for shape in shapes)
        self.num_experts = families

    @torch.no_grad()
    def initialize(self, seed: int) -> None:
        """Draw random weights for the hidden layers of the network that corrects the kriging prediction.

        Its last layer stays zero, so at first it corrects nothing.
        """
        generator = torch.Generator().manual_seed(seed)
        for matrix in list(self.matrices)[:-1]:
            matrix.copy_(torch.randn(matrix.shape, generator=generator) / matrix.shape[1] ** 0.5)

    def penalty(self) -> Tensor:
        """Return the negative log prior that keeps the local variograms near the common one.

        It omits a constant, and covers only the experts (sets of local variogram parameters) that this
        process holds.
        """
        return PRIOR_PRECISION / 2 * torch.stack([part.square().sum() for part in self.experts]).sum()

    def in_use(self) -> Parameters:
        """Return the parameters in the form that a prediction uses, gathered from all processes.

        Every process must call it. If there are several, no gradient flows to the experts (the sets of local
        variogram parameters), so training uses `halo.experts_for` instead.
        """
        own = self.own_parameters()
        if self.partition.count == 1:
            return own
        whole = self.partition.whole(own.experts.unflatten(0, (-1, FAMILY**2)), self.num_experts)
        return own._replace(experts=whole.flatten(0, 1))

    def own_parameters(self) -> Parameters:
        """Return the parameters in the form that a prediction uses, for this process's region only.

        Each expert (set of local variogram parameters) is the sum of the common values and its offsets.
        """
        grandparents, parents, own = self.experts
        shared: dict[str, Tensor] = {
            name: p for name, p in self.named_parameters() if not name.startswith("experts.")
        }
        values = self.partition.share(shared)
        units = self.units
        d = len(self.log_metric)
        experts = torch.cat([values["common"], values["log_metric"]]) + grandparents + parents + own
        rest, log_metrics = experts.flatten(0, 2).split([len(self.common), d], dim=1)
        return Parameters(
            torch.cat([rest, _centred(log_metrics)], dim=1),
            _centred(values["first_log_metric"]),
            [(values[f"matrices.{i}"][0], values[f"biases.{i}"]) for i in range(len(self.matrices))],
            units.y_shift,
            units.y_scale,
            units.unit,
            units.error,
            measured_noise=self.replicate_share > MOSTLY_REPLICATES,
        )


class SimulatedHoles(NamedTuple):
    """Says which rows of a training batch are predicted as if they lay in a hole in the data.

    All rows within some distance of such a row are left out, which teaches the model to predict in real
    holes. Its gradient goes to the mean of all local variograms' parameters, and not to the nearest ones.
    """

    in_hole: Tensor  # (n,), whether all rows within some distance of the row were left out
    mean_expert: Tensor  # the mean of all experts' raw parameters, which takes the gradient of those rows


def predicted(
    parameters: Parameters,
    found: Neighbours,
    sizes: list[int],
    krige: Callable[..., Kriged],
    holes: SimulatedHoles | None = None,
    far_field: FarField | None = None,
) -> Moments:
    """Krige the query points from the neighbours that were `found`, and return the uncalibrated moments.

    Args:
        parameters: The learned variogram parameters, from `NearestGP.in_use`.
        found: The neighbours of n query points.
        sizes: The number of neighbours from each searched subset of the rows. It counts the farthest, which
            only marks the edge of the neighbourhood.
        krige: `kriging.krige`, or its compiled version.
        holes: Given only in training: where rows were left out to simulate a hole in the data.
        far_field: Given only in prediction: the distribution that takes over far from all rows.
    """
    raw = parameters.mixed_at(found, sizes)
    training = holes is not None
    if holes is not None:
        # The experts around a real hole cannot know what is in it. So the gradient from a simulated hole
        # goes to the mean of all experts, and not to the nearest ones. The values of `raw` do not change.
        in_hole, mean = holes
        raw = torch.where(in_hole[:, None], raw.detach() + (mean - mean.detach()), raw)
    variogram = parameters.variogram(raw)
    metrics = parameters.metrics(raw)
    kriged = krige(found.rows, sizes, metrics, variogram)
    local = parameters.moments(kriged, found.centre, raw, variogram, training)
    if far_field is None:
        return local
    distance, mean_target = surroundings(found, sizes, metrics)
    return far_field.mixed_with(local, distance, found.centre + parameters.unit * mean_target)


def _centred(logs: Tensor) -> Tensor:
    """Centre the log factors (..., d) that a distance puts on the inputs, and clamp them.

    Only the factors' ratios affect which rows are nearest, so their logarithms are shifted to a mean of zero.
    """
    return (logs - logs.mean(-1, keepdim=True)).clamp(-LOG_LIMIT / 2, LOG_LIMIT / 2)


def search_metrics(parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Return the log factors on the inputs with which the neighbour search measures distance, as arrays.

    The first (d,) serves to find the nearest of the J experts (sets of local variogram parameters). The
    second (J, d) has a row for each expert, and serves to find the neighbours around it.
    """
    metrics = parameters.log_metrics().cpu().double().numpy()
    return metrics[0], metrics[1:]
