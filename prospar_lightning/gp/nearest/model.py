"""Experts on the nearest rows. docs/model.md has the mathematics."""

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
from prospar_lightning.gp.nearest.kriging import LEAST_WEIGHT, STATISTICS, TERMS, Kriged, Variogram, nearness
from prospar_lightning.gp.nearest.replicates import MOSTLY_REPLICATES
from prospar_lightning.gp.partition import Partitioned
from prospar_lightning.gp.scaling import Float64Module
from prospar_lightning.gp.tensors import take

# Experts have consecutive numbers if they are neighbours. So many share a parent, and so many parents theirs.
FAMILY = 8
HIDDEN = 32
# Bounds on log scales, log amplitudes and the log nugget, and on the correction of the log variance.
LOG_LIMIT, MOST_CORRECTION = 12.0, 6.0
# The variance of the local model is at most this many times the target's.
MOST_VARIANCE = 4.0
# Even where all neighbours agree, the standard deviation is this share of the usual error.
LEAST_ERROR = 0.05
# Adam moves every parameter at about the same speed; this factor slows the drift down.
DRIFT_RATE = 0.3
# Of the normal prior on each expert's own parameters, and on its ancestors'.
PRIOR_PRECISION = 4.0


class Parameters(NamedTuple):
    """The parameters as a prediction uses them, in tensors or in plain arrays."""

    experts: Tensor  # (J, the variogram's raw parameters, a log factor on the variance, and a log metric)
    log_metric: Tensor  # (d,), in which the experts are found. Its mean is zero, as is that of theirs
    layers: list[tuple[Tensor, Tensor]]
    y_shift: Tensor
    y_scale: Tensor
    unit: Tensor
    error: Tensor
    measured_noise: bool = False  # see `Member.measures_noise`

    def as_arrays(self) -> "Parameters":
        """Return a copy in plain arrays and numbers, on the host."""

        def copied(value: Tensor) -> Any:
            return plain(value.detach().cpu().double())

        layers = [(copied(matrix), copied(bias)) for matrix, bias in self.layers]
        tensors: dict[str, Any] = {
            name: copied(value) for name, value in self._asdict().items() if isinstance(value, Tensor)
        }
        return self._replace(**tensors, layers=layers)

    def at(self, offsets: Tensor, places: Tensor) -> Tensor:
        """The experts sit at the rows of the first level, and are mixed by Shepard's (1968) local weights."""
        squares = offsets**2 @ exp(2 * self.log_metric)
        weights = (1 + LEAST_WEIGHT - clip(nearness(squares), 0, 1)) ** 2
        places = places[:, :-1]
        chosen = take(self.experts, places) if isinstance(places, Tensor) else self.experts[places]
        return (weights[:, :, None] * chosen).sum(1) / weights.sum(1)[:, None]

    def mixed_at(self, found: Neighbours, sizes: list[int]) -> Tensor:
        """The raw parameters at each question."""
        return self.at(found.rows[:, : sizes[0], : len(self.log_metric)], found.places[:, : sizes[0]])

    def metrics(self, raw: Tensor) -> Tensor:
        """For `krige`."""
        local = raw[:, -len(self.log_metric) :]
        return exp(2 * joined(0 * local + self.log_metric, local))

    def variogram(self, raw: Tensor) -> Variogram:
        """A raw amplitude is its term's log at the rows' spacing, so it does not trade with the rest."""
        d, raw = len(self.log_metric), clip(raw, -LOG_LIMIT, LOG_LIMIT)
        ends = itertools.accumulate(Variogram.widths(d), initial=0)
        scale, shear, drift, amplitude, power, nugget = (
            raw[:, start:stop] for start, stop in itertools.pairwise(ends)
        )
        scale, power = exp(scale), 0.01 + 0.98 * sigmoid(power)
        at_spacing = expm1(power * log(1.0001 + (scale**2).reshape(-1, TERMS, d).mean(2)))
        return Variogram(
            scale, shear, DRIFT_RATE * drift, exp(amplitude) / at_spacing, power, exp(1.5 * nugget)
        )

    def moments(
        self, kriged: Kriged, centre: Tensor, raw: Tensor, variogram: Variogram, training: bool = False
    ) -> Moments:
        """The variance is scaled by the neighbours' misfit, as in a Student-t process (Shah et al. 2014).

        A small network then corrects it, and the mean, from the statistics of their residuals.
        """
        mean, nugget = centre + self.unit * kriged.mean, variogram.nugget[:, 0]
        level = clip((mean - self.y_shift) / self.y_scale, -4, 4)
        hidden = joined(kriged.statistics, level[:, None])
        for matrix, bias in self.layers[:-1]:
            hidden = hidden @ matrix + bias
            hidden = hidden * sigmoid(hidden)
        matrix, bias = self.layers[-1]
        shift, width = (MOST_CORRECTION * tanh((hidden @ matrix + bias) / MOST_CORRECTION)).T
        total = kriged.variance + nugget
        variance = self.unit**2 * total * kriged.misfit * exp(width + raw[:, -1 - len(self.log_metric)])
        variance = variance + (LEAST_ERROR * self.error) ** 2
        variance = variance / (1 + variance / (MOST_VARIANCE * self.y_scale**2))
        # The mean is corrected in units of its possible error, of which noise that is measured is no part.
        spread = sqrt(variance * kriged.variance / total if self.measured_noise else variance)
        mean = mean + shift * (constant(spread) if training else spread)
        return Moments(mean, variance * kriged.variance / total, 0 * variance, variance * nugget / total)


class Units(Float64Module):
    y_shift: Tensor
    y_scale: Tensor
    spacing: Tensor  # between neighbours, in standardised inputs
    unit: Tensor  # the root mean square difference of their targets
    error: Tensor  # the mean CRPS at the start

    def __init__(self) -> None:
        super().__init__()
        for name in ("y_shift", "y_scale", "spacing", "unit", "error"):
            self.register_buffer(name, torch.ones((), dtype=torch.float64))


class NearestGP(Partitioned):
    """The parameters for one component. Its `experts` have a row for each grandparent.

    `replicate_share` is the `replicates.share_at_known_places` of the training rows.
    """

    regional = True

    def __init__(self, inputs: int, experts: int, replicate_share: float = 0.0) -> None:
        super().__init__()
        self.replicate_share = replicate_share
        self.units = Units()
        # A smooth term and a rough one, with little noise: the rough term should have the first try at that.
        _, shears, drifts, *_ = Variogram.widths(inputs)
        scales, amplitudes, powers, nugget = [-0.7] * inputs + [1.0] * inputs, [0.0, -1.0], [1.0, 0.0], -3.0
        start = [*scales, *[0.0] * (shears + drifts), *amplitudes, *powers, nugget, 0.0]
        self.common = nn.Parameter(torch.tensor(start))
        self.first_log_metric = nn.Parameter(torch.zeros(inputs))  # in which experts are found
        self.log_metric = nn.Parameter(torch.zeros(inputs))  # in which the other neighbours are
        self.resize(experts)
        widths = list(itertools.pairwise([STATISTICS + 1, HIDDEN, HIDDEN, 2]))
        self.matrices = nn.ParameterList(torch.zeros(1, *shape) for shape in widths)
        self.biases = nn.ParameterList(torch.zeros(width) for _, width in widths)

    def resize(self, experts: int) -> None:
        """An expert's parameters are the common ones plus its own, its parent's and its grandparent's."""
        families, width = -(-experts // FAMILY**2), len(self.common) + len(self.log_metric)
        shapes = [(1, 1), (FAMILY, 1), (FAMILY, FAMILY)]
        self.experts = nn.ParameterList(self.common.new_zeros(families, *shape, width) for shape in shapes)
        self.num_experts = families

    @torch.no_grad()
    def initialize(self, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed)
        for matrix in list(self.matrices)[:-1]:
            matrix.copy_(torch.randn(matrix.shape, generator=generator) / matrix.shape[1] ** 0.5)

    def penalty(self) -> Tensor:
        """Minus the log prior of this partition's experts."""
        return PRIOR_PRECISION / 2 * torch.stack([part.square().sum() for part in self.experts]).sum()

    def in_use(self) -> Parameters:
        """Near the edge of a region, other partitions' experts count too. So all must call it."""
        grandparents, parents, own = self.experts
        offsets = self.partition.whole_with_gradient(grandparents + parents + own, self.num_experts)
        shared = {name: p for name, p in self.named_parameters() if not name.startswith("experts.")}
        values = self.partition.share(shared | {"offsets": offsets})
        units, d = self.units, len(self.log_metric)
        experts = torch.cat([values["common"], values["log_metric"]]) + values["offsets"]
        rest, logs = experts.flatten(0, 2).split([len(self.common), d], dim=1)
        return Parameters(
            torch.cat([rest, _centred(logs)], dim=1),
            _centred(values["first_log_metric"]),
            [(values[f"matrices.{i}"][0], values[f"biases.{i}"]) for i in range(len(self.matrices))],
            units.y_shift,
            units.y_scale,
            units.unit,
            units.error,
            measured_noise=self.replicate_share > MOSTLY_REPLICATES,
        )


def predicted(
    parameters: Parameters,
    found: Neighbours,
    sizes: list[int],
    krige: Callable[..., Kriged],
    in_hole: Tensor | None = None,
    far_field: FarField | None = None,
) -> Moments:
    """Return the moments at the test points whose neighbours were `found`, before calibration.

    `krige` is `kriging.krige`, or a fused version. Training gives `in_hole`, and prediction the `far_field`.
    """
    raw, training = parameters.mixed_at(found, sizes), in_hole is not None
    if in_hole is not None:
        # The experts around a real hole cannot know what is in it, so only their mean learns from these.
        mean = parameters.experts.mean(0)
        raw = torch.where(in_hole[:, None], raw.detach() + (mean - mean.detach()), raw)
    variogram = parameters.variogram(raw)
    metrics = parameters.metrics(raw)
    kriged = krige(found.rows, sizes, metrics, variogram)
    local = parameters.moments(kriged, found.centre, raw, variogram, training)
    if far_field is None:
        return local
    distance, level = surroundings(found, sizes, metrics)
    return far_field.mixed_with(local, distance, found.centre + parameters.unit * level)


def _centred(logs: Tensor) -> Tensor:
    return (logs - logs.mean(-1, keepdim=True)).clamp(-LOG_LIMIT / 2, LOG_LIMIT / 2)


def search_metrics(parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """For a `Searcher`."""
    first, experts = parameters.log_metric, parameters.experts[:, -len(parameters.log_metric) :]
    return first.detach().cpu().double().numpy().copy(), experts.detach().cpu().double().numpy().copy()
