"""A learned mean function: a deep ensemble (Lakshminarayanan et al. 2017) of small residual networks.

A model of experts trains a `Network` first, and then holds it fixed while its experts (local sparse GPs)
train on the residuals. The networks of the ensemble are called *heads*, and a *curve* is a learned spline of
one input.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from prospar_lightning.auto.means.linear import MeanOutput, significant_slopes
from prospar_lightning.gp import splines
from prospar_lightning.gp.embedding import Embedding
from prospar_lightning.gp.likelihoods import Likelihood, NoisyLikelihood, as_likelihood
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.outcomes import with_fixed_parameters
from prospar_lightning.gp.partition import Partitioned
from prospar_lightning.gp.scaling import Float64Module, Scaling

# The bounds on a head's log variance, in standardised units.
LOG_VARIANCE_RANGE = (-24.0, 6.0)
# The strength of the prior that switches useless inputs off, in nats per input and per factor of e in the
# size of its weights.
SPARSITY = 10.0
# That prior treats all weights that are smaller than this alike.
SMALLEST_WEIGHT = 0.01
# A similar prior straightens the curves that the data do not bend. It treats all roughness below this alike.
SMALLEST_BEND = 1e-3
# The factor with which the curves add to the output directly.
CURVE_SKIP = 4.0
# Beyond the training range the network is followed for this share of the range, then the linear trend.
MARGIN = 0.1
# The amplitude is at least this share of its typical value.
AMPLITUDE_FLOOR = 0.03
# The experts get this many directions of the last layer as features, by which they find noise and steps.
HIDDEN_FEATURES = 4
# They also get this many of the inputs, by which they find what the network missed.
INPUT_FEATURES = 4
# When the experts are placed, distances along those inputs are multiplied by this.
INPUT_RELEVANCE = 0.6


class Heads(NamedTuple):
    """The outputs of the ensemble's K networks at n rows, in standardised units."""

    mean: Tensor  # (K, n, outputs)
    variance: Tensor  # (K, n, outputs)
    hidden: Tensor  # (K, n, width), the last layer


class Extrapolation(Float64Module):
    """Holds the range of the training inputs, and the linear trend that replaces the network beyond it.

    Both are set from the data, and are not trained.
    """

    box: Tensor  # (2, d), the standardised inputs' range
    span: Tensor  # (2, d), the part of it that the curves cover
    slopes: Tensor  # (outputs, d)

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        unit = torch.tensor([[-1.0], [1.0]], dtype=torch.float64).repeat(1, inputs)
        self.register_buffer("box", unit)
        self.register_buffer("span", unit.clone())
        self.register_buffer("slopes", torch.zeros(outputs, inputs, dtype=torch.float64))


class Network(Partitioned):
    """A mean function for a GP: the average of an ensemble of networks that each give a mean and a variance.

    It also supplies the GP's input features, and scales the GP's output by the error that the networks
    expect.

    Args:
        categories: For each input, its number of categories, or 0 if it is numeric.
        heads: The number of networks.
        width: The width of their hidden layers.
        depth: The number of their hidden layers.
        knots: If not 0, each input first passes through a learned spline of this many pieces.
        outputs: The number of columns of y to predict. They must have similar scales, and share all but the
            last layer.
        likelihood: The likelihood's name. Under any but the Gaussian, the mean is that of the latent
            function, and the loss is the negative log density.
    """

    projection: Tensor  # maps all heads' last layers and the inputs to the experts' features

    def __init__(
        self,
        categories: list[int],
        heads: int,
        width: int,
        depth: int,
        knots: int,
        outputs: int = 1,
        likelihood: str = "gaussian",
    ) -> None:
        super().__init__()
        self.is_gaussian = likelihood == "gaussian"
        # The likelihood's parameters are not trained, so the tuple keeps it out of the network's state.
        self._likelihood = (with_fixed_parameters(as_likelihood(likelihood)),)
        self.embedding = Embedding(categories)
        self.outputs = outputs
        inputs = self.embedding.width
        self.heads = heads
        self.width = width
        self.depth = depth
        self.knots = knots
        self.num_features = HIDDEN_FEATURES + min(inputs, INPUT_FEATURES)
        self.scaling = Scaling(inputs)
        self.extrapolation = Extrapolation(inputs, outputs)
        self.first = nn.Parameter(torch.zeros(heads, inputs, width))
        self.hidden = nn.Parameter(torch.zeros(depth - 1, heads, width, width))
        self.last = nn.Parameter(torch.zeros(heads, width, 2 * outputs))
        self.gain = nn.Parameter(torch.ones(heads, 1, inputs))
        self.bias = nn.Parameter(torch.zeros(depth, heads, 1, width))
        self.last_bias = nn.Parameter(torch.zeros(heads, 1, 2 * outputs))
        # The logarithm of the typical standard deviation that each head predicts.
        self.log_level = nn.Parameter(torch.zeros(heads, 1, outputs))
        self.curves = nn.Parameter(torch.zeros(inputs, knots + splines.EXTRA, heads)) if knots else None
        # A single output adds each curve as it is. Several outputs each learn a factor on each curve.
        self.skip = nn.Parameter(torch.ones(heads, inputs, outputs)) if knots and outputs > 1 else None
        self.register_buffer("projection", torch.zeros(heads * width + inputs, self.num_features))

    @property
    def likelihood(self) -> Likelihood:
        return self._likelihood[0]

    def sizes(self) -> dict[str, int]:
        """Return the constructor's arguments that a checkpoint needs to rebuild the network."""
        return {name: getattr(self, name) for name in ("heads", "width", "depth", "knots", "outputs")}

    def matrices(self) -> list[nn.Parameter]:
        """Return the stacks of weight matrices, which the SOAP optimiser preconditions."""
        return [self.first, self.hidden, self.last]

    @torch.no_grad()
    def initialize(self, sample: Observations, box: Tensor, seed: int) -> None:
        """Draw the weights at random, and fit to the rows in `sample` all that is not trained by gradient.

        That is the categories' coordinates, the standardisation, and the linear trend that is used outside
        `box` (2, d), the range of all training inputs.
        """
        y = self.likelihood.initial_latent(sample.y)
        self.embedding.fit(sample.x, y)
        self.scaling.fit(self.embedding(sample.x), y[~y.isnan()])
        self.cover(sample, box)
        self.extrapolation.span.copy_(self.extrapolation.box)
        generator = torch.Generator().manual_seed(seed)

        def fill(tensor: Tensor, fan_in: float) -> None:
            tensor.copy_((2 * torch.rand(tensor.shape, generator=generator) - 1) / math.sqrt(fan_in))

        for tensor in (self.hidden, self.bias):
            fill(tensor, self.width)
        fill(self.first, self.embedding.width)
        fill(self.bias[0], self.embedding.width)
        fill(self.last, 100 * self.width)

    def cover(self, sample: Observations, box: Tensor) -> None:
        """Set the range of inputs in which the network is trusted, and fit the linear trend used beyond it.

        `box` (2, d) has each input's least and greatest value. The trend is fitted to the rows in `sample`.
        """
        self.extrapolation.box.copy_(self.scaling.inputs(self.embedding.bounds(box)))
        for output, slopes in enumerate(self.extrapolation.slopes):
            own = sample.component(output)
            y = self.scaling.targets(self.likelihood.initial_latent(own.y))
            slopes.copy_(significant_slopes(self._standardized(own.x), y))

    def _standardized(self, x: Tensor) -> Tensor:
        return self.scaling.inputs(self.embedding(x))

    def _heads(self, x: Tensor, weights: dict[str, Tensor]) -> Heads:
        """Run each network of the ensemble on the standardised inputs x (n, d).

        `weights` holds the parameters to use, by name.
        """
        direct: Tensor | float = 0.0  # what the curves add to the mean without passing through the layers
        if self.knots:
            low, high = self.extrapolation.span.to(x.dtype)
            unit = ((x - low) / (high - low).clamp(min=1e-6)).clamp(0, 1)
            bends = splines.curves(weights["curves"], unit).permute(2, 0, 1)
            summed = bends.sum(2, keepdim=True) if self.skip is None else bends @ weights["skip"]
            direct = CURVE_SKIP * summed
            x = x + bends
        bias, *biases = weights["bias"].unbind()
        hidden = silu(torch.baddbmm(bias, x * weights["gain"], weights["first"]))
        for matrix, bias in zip(weights["hidden"].unbind(), biases, strict=True):
            hidden = hidden + silu(torch.baddbmm(bias, hidden, matrix))
        mean, log_variance = torch.baddbmm(weights["last_bias"], hidden, weights["last"]).chunk(2, dim=2)
        return Heads(mean + direct, log_variance.clamp(*LOG_VARIANCE_RANGE).exp(), hidden)

    def loss(self, rows: Observations) -> Tensor:
        """Return the β-NLL with β = 1/2 (Seitzer et al. 2022), summed over the rows and the ensemble.

        Each row's negative log likelihood is weighted by its predicted standard deviation. Without that, the
        network would neglect the rows that are hard to fit in favour of the easy ones. A likelihood other
        than the Gaussian gets no such weights. If the model is divided among ranks, each takes a part of the
        rows.
        """
        partition = self.partition
        weights = partition.share(dict(self.named_parameters(recurse=False)))
        rows = rows.pick(slice(partition.index, None, partition.count))
        dtype = self.first.dtype
        heads = self._heads(self._standardized(rows.x).to(dtype), weights)
        if not self.is_gaussian:
            f = self.scaling.y_shift + self.scaling.y_scale * heads.mean[:, :, 0]
            each = -self.likelihood.log_density(rows.y, self.scaling.y_scale**2 * heads.variance[:, :, 0], f)
            # DDP waits for a gradient of `log_level` too.
            unused = 0 * weights["log_level"].sum()
            each = each if rows.weight is None else each * rows.weight
            return partition.part_of_loss(each.sum() + unused)
        y = self.scaling.targets(rows.y).to(dtype).reshape(-1, self.outputs)
        known = (rows.known / self.scaling.y_scale**2).to(dtype).reshape(-1, self.outputs)
        variance = heads.variance + known.nan_to_num()
        nll = variance.log() + (y.nan_to_num() - heads.mean).square() / variance
        # The last two terms of `each` make exp(log_level) follow the mean standard deviation, so that the
        # rows' weights average one.
        relative = heads.variance.detach().sqrt() / weights["log_level"].exp()
        each = relative.detach() * nll / 2 + relative + weights["log_level"]
        each = each if rows.weight is None else each * rows.weight[:, None].to(dtype)
        return partition.part_of_loss((each * ~y.isnan()).sum())

    def penalty(self, progress: float) -> Tensor:
        """Return the negative log prior, which switches useless inputs off and straightens the input splines.

        The prior on the splines sets in gradually as the `progress` of training goes from 0 to 1. Otherwise
        it would flatten them before the data could bend them.
        """
        total = SPARSITY * (self._strength() + SMALLEST_WEIGHT).log().sum()
        if self.curves is not None:
            roughness = self.curves.diff(n=2, dim=1).square().sum(1) + SMALLEST_BEND
            total = total + min(1, 2 * progress) ** 2 * self.knots / 2 * roughness.log().sum()
        return total

    def forward(self, x: Tensor, output: int = 0) -> MeanOutput:
        """Return the trend, the amplitude and the GP's features at x (n, d), for the target number `output`.

        The amplitude is the factor on the GP that models the residuals. Under a likelihood other than the
        Gaussian, it is 1.
        """
        found = self._with_error_size(x, output)
        return found if self.is_gaussian else found._replace(amplitude=torch.ones_like(found.trend))

    def own_moments(self, x: Tensor, output: int) -> Moments:
        """Return the ensemble's own mean and variances at x (n, d) for one output, without a GP on top."""
        trend, size, _, spread = self._with_error_size(x, output)
        disagreement = spread.square().sum(1)
        if self.is_gaussian:
            return Moments(trend, size.square(), disagreement, torch.zeros_like(trend))
        floor = torch.full_like(trend, AMPLITUDE_FLOOR**2) * self.scaling.y_scale**2
        has_noise = isinstance(self.likelihood, NoisyLikelihood)
        return Moments(trend, floor, disagreement, size.square() * has_noise)

    def _with_error_size(self, x: Tensor, output: int) -> MeanOutput:
        """Return the mean function at x (n, d), with the ensemble's predicted error as the `amplitude`.

        That error is a standard deviation. Outside the training range, the inputs that the networks see level
        off within the fraction `MARGIN` of that range, and a linear trend takes over.
        """
        x = self._standardized(x)
        scaling = self.scaling
        low, high = self.extrapolation.box
        inside = x.clamp(low, high)
        margin = (MARGIN * (high - low)).clamp(min=1e-12)
        followed = inside + margin * ((x - inside) / margin).tanh()
        heads = self._heads(followed.to(self.first.dtype), dict(self.named_parameters(recurse=False)))
        means = heads.mean[:, :, output]
        variances = heads.variance[:, :, output]
        mean = means.mean(0)
        floor = (AMPLITUDE_FLOOR * self.log_level[:, 0, output].mean().exp()) ** 2
        extrapolated = mean + (x - followed) @ self.extrapolation.slopes[output]
        return MeanOutput(
            trend=scaling.y_shift + scaling.y_scale * extrapolated,
            amplitude=scaling.y_scale * (variances.mean(0) + floor).sqrt().double(),
            features=self._layers(x, heads) @ self.projection,
            spread=scaling.y_scale * (means - mean).T.double() / math.sqrt(self.heads),
        )

    def relevance(self) -> Tensor:
        """Return a weight for each feature that the network gives the GP, as a vector.

        The rows are clustered to place the GP's experts, and distances along each feature are multiplied by
        its weight. The hidden layer's features count for more than the plain inputs.
        """
        return torch.where(torch.arange(self.num_features) < HIDDEN_FEATURES, 1.0, INPUT_RELEVANCE).double()

    def _strength(self) -> Tensor:
        """Return how much each network uses each input: its first-layer weights' norm, (networks, d)."""
        return self.first.norm(dim=2) * self.gain[:, 0].abs()

    def _layers(self, x: Tensor, heads: Heads) -> Tensor:
        """Join each network's last hidden layer and the inputs x (n, d), as (n, networks × width + d).

        The GP's features are a linear projection of this matrix.
        """
        return torch.cat([heads.hidden.transpose(0, 1).flatten(1), x.to(heads.hidden.dtype)], dim=1)

    @torch.no_grad()
    def choose_features(self, x: Tensor) -> None:
        """Choose the input features of the GP that models the network's residuals, and store the choice.

        They are the leading principal components of the last hidden layer over the rows x (n, d), and the
        inputs with the largest first-layer weights. The buffer `projection` holds the choice.
        """
        x = self._standardized(x).to(self.first.dtype)
        heads = self._heads(x, dict(self.named_parameters(recurse=False)))
        hidden = self._layers(x, heads)[:, : -x.shape[1]]
        covariance = hidden.double().T.cov(correction=0)
        directions = torch.linalg.eigh(covariance).eigenvectors.flip(1)[:, :HIDDEN_FEATURES]
        leading = self._strength().mean(0).argsort(descending=True, stable=True)[:INPUT_FEATURES]
        chosen = torch.eye(x.shape[1], device=x.device)[:, leading]
        # An eigenvector's sign is arbitrary, and would otherwise flip with rounding.
        self.projection.copy_(torch.block_diag(directions * directions.sum(0).sign(), chosen.double()))
