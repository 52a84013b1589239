"""A learned mean function: a deep ensemble (Lakshminarayanan et al. 2017) of small residual networks."""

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

LOG_VARIANCE_RANGE = (-24.0, 6.0)
# Nats per input and per factor of e in the size of its weights. It switches useless inputs off.
SPARSITY, SMALLEST_WEIGHT = 10.0, 0.01
# The same idea for the curves: those that the data do not bend go straight.
SMALLEST_BEND = 1e-3
CURVE_SKIP = 4.0  # how strongly the curves add to the output directly
# Beyond the training range the network is followed for this share of the range, then the linear trend.
MARGIN = 0.1
AMPLITUDE_FLOOR = 0.03  # of the typical amplitude
# Experts find noise and steps by the network's own features, and what it missed by the inputs.
HIDDEN_FEATURES, INPUT_FEATURES, INPUT_RELEVANCE = 4, 4, 0.6


class Heads(NamedTuple):
    """For K networks and n rows, in standardised units."""

    mean: Tensor  # (K, n, outputs)
    variance: Tensor  # (K, n, outputs)
    hidden: Tensor  # (K, n, width), the last layer


class Extrapolation(Float64Module):
    """The inputs' range and the linear trend beyond it, which are set from the data and not trained."""

    box: Tensor  # (2, d), the standardised inputs' range
    span: Tensor  # (2, d), the part of it that the curves cover
    slopes: Tensor

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        unit = torch.tensor([[-1.0], [1.0]], dtype=torch.float64).repeat(1, inputs)
        self.register_buffer("box", unit)
        self.register_buffer("span", unit.clone())
        self.register_buffer("slopes", torch.zeros(outputs, inputs, dtype=torch.float64))


class Network(Partitioned):
    """`heads` networks, each giving a mean and a variance. Their average is the experts' trend.

    With `knots`, each input first passes through a learned curve of that many pieces. Several
    `outputs`, which must be of one size, share all but the last layer. Under another `likelihood` than the
    Gaussian, the mean is that of the latent function, and the loss is the negative log density.
    """

    projection: Tensor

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
        # Its parameters are not trained, so the tuple keeps it out of the network's state.
        self._likelihood = (with_fixed_parameters(as_likelihood(likelihood)),)
        self.embedding, self.outputs = Embedding(categories), outputs
        inputs = self.embedding.width
        self.heads, self.width, self.depth, self.knots = heads, width, depth, knots
        self.num_features = HIDDEN_FEATURES + min(inputs, INPUT_FEATURES)
        self.scaling, self.extrapolation = Scaling(inputs), Extrapolation(inputs, outputs)
        self.first = nn.Parameter(torch.zeros(heads, inputs, width))
        self.hidden = nn.Parameter(torch.zeros(depth - 1, heads, width, width))
        self.last = nn.Parameter(torch.zeros(heads, width, 2 * outputs))
        self.gain = nn.Parameter(torch.ones(heads, 1, inputs))
        self.bias = nn.Parameter(torch.zeros(depth, heads, 1, width))
        self.last_bias = nn.Parameter(torch.zeros(heads, 1, 2 * outputs))
        self.log_level = nn.Parameter(torch.zeros(heads, 1, outputs))  # of the typical standard deviation
        self.curves = nn.Parameter(torch.zeros(inputs, knots + splines.EXTRA, heads)) if knots else None
        # One output takes each curve as it is. Several take as much of it as they need.
        self.skip = nn.Parameter(torch.ones(heads, inputs, outputs)) if knots and outputs > 1 else None
        self.register_buffer("projection", torch.zeros(heads * width + inputs, self.num_features))

    @property
    def likelihood(self) -> Likelihood:
        return self._likelihood[0]

    def sizes(self) -> dict[str, int]:
        return {name: getattr(self, name) for name in ("heads", "width", "depth", "knots", "outputs")}

    def matrices(self) -> list[nn.Parameter]:
        return [self.first, self.hidden, self.last]

    @torch.no_grad()
    def initialize(self, sample: Observations, box: Tensor, seed: int) -> None:
        """`box` (2, d) is the range of all training inputs."""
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
        self.extrapolation.box.copy_(self.scaling.inputs(self.embedding.bounds(box)))
        for output, slopes in enumerate(self.extrapolation.slopes):
            own = sample.component(output)
            y = self.scaling.targets(self.likelihood.initial_latent(own.y))
            slopes.copy_(significant_slopes(self._standardized(own.x), y))

    def _standardized(self, x: Tensor) -> Tensor:
        return self.scaling.inputs(self.embedding(x))

    def _heads(self, x: Tensor, weights: dict[str, Tensor]) -> Heads:
        lines: Tensor | float = 0.0
        if self.knots:
            low, high = self.extrapolation.span.to(x.dtype)
            unit = ((x - low) / (high - low).clamp(min=1e-6)).clamp(0, 1)
            bends = splines.curves(weights["curves"], unit).permute(2, 0, 1)
            lines = CURVE_SKIP * (
                bends.sum(2, keepdim=True) if self.skip is None else bends @ weights["skip"]
            )
            x = x + bends
        bias, *biases = weights["bias"].unbind()
        hidden = silu(torch.baddbmm(bias, x * weights["gain"], weights["first"]))
        for matrix, bias in zip(weights["hidden"].unbind(), biases, strict=True):
            hidden = hidden + silu(torch.baddbmm(bias, hidden, matrix))
        mean, log_variance = torch.baddbmm(weights["last_bias"], hidden, weights["last"]).chunk(2, dim=2)
        return Heads(mean + lines, log_variance.clamp(*LOG_VARIANCE_RANGE).exp(), hidden)

    def loss(self, rows: Observations) -> Tensor:
        """β-NLL with β = 1/2 (Seitzer et al. 2022), summed over rows and heads.

        Under the plain likelihood, the network would give up on hard places and polish the easy ones.
        Partitions take a share of the rows each.
        """
        partition = self.partition
        weights = partition.share(dict(self.named_parameters(recurse=False)))
        rows = rows.pick(slice(partition.index, None, partition.count))
        heads, dtype = self._heads(self._standardized(rows.x).to(self.first.dtype), weights), self.first.dtype
        if not self.is_gaussian:
            f = self.scaling.y_shift + self.scaling.y_scale * heads.mean[:, :, 0]
            each = -self.likelihood.log_density(rows.y, self.scaling.y_scale**2 * heads.variance[:, :, 0], f)
            # DDP waits for a gradient of the level too.
            unused = 0 * weights["log_level"].sum()
            return partition.part_of_loss(
                (each if rows.weight is None else each * rows.weight).sum() + unused
            )
        y = self.scaling.targets(rows.y).to(dtype).reshape(-1, self.outputs)
        known = (rows.known / self.scaling.y_scale**2).to(dtype).reshape(-1, self.outputs)
        variance = heads.variance + known.nan_to_num()
        nll = variance.log() + (y.nan_to_num() - heads.mean).square() / variance
        # The level follows the mean standard deviation, so that the rows' weights average one.
        relative = heads.variance.detach().sqrt() / weights["log_level"].exp()
        each = relative.detach() * nll / 2 + relative + weights["log_level"]
        each = each if rows.weight is None else each * rows.weight[:, None].to(dtype)
        return partition.part_of_loss((each * ~y.isnan()).sum())

    def penalty(self, progress: float) -> Tensor:
        """Minus the log prior. That on the curves sets in slowly, or it would flatten them unseen."""
        total = SPARSITY * (self._strength() + SMALLEST_WEIGHT).log().sum()
        if self.curves is not None:
            roughness = self.curves.diff(n=2, dim=1).square().sum(1) + SMALLEST_BEND
            total = total + min(1, 2 * progress) ** 2 * self.knots / 2 * roughness.log().sum()
        return total

    def forward(self, x: Tensor, output: int = 0) -> MeanOutput:
        found = self._with_error_size(x, output)
        return found if self.is_gaussian else found._replace(amplitude=torch.ones_like(found.trend))

    def own_moments(self, x: Tensor, output: int) -> Moments:
        """Return the network's prediction without any experts."""
        trend, size, _, spread = self._with_error_size(x, output)
        disagreement = spread.square().sum(1)
        if self.is_gaussian:
            return Moments(trend, size.square(), disagreement, torch.zeros_like(trend))
        floor = torch.full_like(trend, AMPLITUDE_FLOOR**2) * self.scaling.y_scale**2
        return Moments(
            trend, floor, disagreement, size.square() * isinstance(self.likelihood, NoisyLikelihood)
        )

    def _with_error_size(self, x: Tensor, output: int) -> MeanOutput:
        """Return the mean function, whose amplitude is the size that the networks expect of their errors."""
        x, scaling = self._standardized(x), self.scaling
        low, high = self.extrapolation.box
        inside, margin = x.clamp(low, high), (MARGIN * (high - low)).clamp(min=1e-12)
        followed = inside + margin * ((x - inside) / margin).tanh()
        heads = self._heads(followed.to(self.first.dtype), dict(self.named_parameters(recurse=False)))
        means, variances = heads.mean[:, :, output], heads.variance[:, :, output]
        mean, floor = means.mean(0), (AMPLITUDE_FLOOR * self.log_level[:, 0, output].mean().exp()) ** 2
        return MeanOutput(
            trend=scaling.y_shift
            + scaling.y_scale * (mean + (x - followed) @ self.extrapolation.slopes[output]),
            amplitude=scaling.y_scale * (variances.mean(0) + floor).sqrt().double(),
            features=self._layers(x, heads) @ self.projection,
            spread=scaling.y_scale * (means - mean).T.double() / math.sqrt(self.heads),
        )

    def relevance(self) -> Tensor:
        """How much each feature counts when experts are placed."""
        return torch.where(torch.arange(self.num_features) < HIDDEN_FEATURES, 1.0, INPUT_RELEVANCE).double()

    def _strength(self) -> Tensor:
        """The size of each head's weights on each input."""
        return self.first.norm(dim=2) * self.gain[:, 0].abs()

    def _layers(self, x: Tensor, heads: Heads) -> Tensor:
        return torch.cat([heads.hidden.transpose(0, 1).flatten(1), x.to(heads.hidden.dtype)], dim=1)

    @torch.no_grad()
    def choose_features(self, x: Tensor) -> None:
        """The leading directions of the last layer, and the inputs with the largest weights."""
        x = self._standardized(x).to(self.first.dtype)
        hidden = self._layers(x, self._heads(x, dict(self.named_parameters(recurse=False))))[:, : -x.shape[1]]
        directions = torch.linalg.eigh(hidden.double().T.cov(correction=0)).eigenvectors.flip(1)[
            :, :HIDDEN_FEATURES
        ]
        leading = self._strength().mean(0).argsort(descending=True, stable=True)[:INPUT_FEATURES]
        chosen = torch.eye(x.shape[1], device=x.device)[:, leading]
        # An eigenvector's sign is arbitrary, and would otherwise flip with rounding.
        self.projection.copy_(torch.block_diag(directions * directions.sum(0).sign(), chosen.double()))
