"""The parameters of a `ProSparGP`'s experts, with their priors and their starting values.

Each parameter is stacked over the experts on axis 0, so that any subset of the experts is a slice. The back
ends turn them into `Factors`. docs/model.md defines the symbols.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from prospar_lightning.gp.prospar.clustering import lloyd, neighbourhoods

# This is added to every nugget.
NUGGET_FLOOR = 1e-6
# This is added to every noise variance.
NOISE_FLOOR = 1e-8
# The logarithm of a positive parameter is clamped to this size.
LOG_LIMIT = 25.0
# Adam moves every parameter at about the same speed; this factor slows the linear map down.
MAP_RATE = 0.1
# The exponent c acts on every expert at once; at full speed it runs away early in training. This factor
# slows it down.
EXPONENT_RATE = 0.1
# The precision of the prior on an expert's log nuggets, about their mean.
EVENNESS = 4.0


def positive(log_value: Tensor) -> Tensor:
    """Return exp(log_value), with the exponent clamped to ±`LOG_LIMIT`.

    The limit is needed because Adam follows even a vanishing gradient for ever, as it would for the
    length-scale of a useless input.
    """
    return log_value.clamp(-LOG_LIMIT, LOG_LIMIT).exp()


class Shared(NamedTuple):
    """Holds the parameters and settings that all experts have in common."""

    map: Tensor | None  # (d, d), G
    log_noise: Tensor  # log γ², in standardised units
    log_exponent: Tensor  # log c, divided by `EXPONENT_RATE`
    typical: Tensor | None  # (d + 3,), the centre of the prior on `Experts.log_hyperparameters`
    hyperparameter_precision: float
    inducing_precision: float
    strength: Tensor | float  # a factor on the hierarchical prior
    kernel: Callable[[Tensor], Tensor]  # ρ, from squared distances
    tilted: bool  # whether learned envelopes have cross terms


class Experts(nn.Module):
    """Holds the parameters of the sparse GP experts that one process owns, which may be all of them.

    Args:
        count: The number of experts, J.
        inducing: The number of inducing points of each, m.
        inputs: The number of inputs, d.
        own_map: Give each expert a linear map H_j of its own.
        own_noise: Give each expert a noise level of its own.
        remember_start: Remember where the inducing points start, for the prior that keeps them there.
        own_envelope: Give each expert a learned quadratic score, by which experts are shortlisted for a row.
    """

    centre: Tensor  # (J, d), the centre of the cluster on which each expert started
    spread: Tensor  # (J, d), that cluster's spread, which is the unit of the offsets
    ids: Tensor  # (J,), each expert's number in the whole model
    home: Tensor | None  # (J, m, d), where the offsets started

    def __init__(
        self,
        count: int,
        inducing: int,
        inputs: int,
        own_map: bool,
        own_noise: bool,
        remember_start: bool,
        own_envelope: bool,
    ) -> None:
        super().__init__()

        def parameter(*shape: int, value: float = 0.0) -> nn.Parameter:
            return nn.Parameter(torch.full((count, *shape), value))

        self.register_buffer("centre", torch.zeros(count, inputs))
        self.register_buffer("spread", torch.ones(count, inputs))
        self.register_buffer("ids", torch.arange(count), persistent=False)
        self.register_buffer("home", torch.zeros(count, inducing, inputs) if remember_start else None)
        self.offsets = parameter(inducing, inputs)  # (Z_j − centre) / spread
        self.log_lengthscale = parameter(inputs)
        self.map = parameter(inputs, inputs) if own_map else None  # H_j
        self.log_variance = parameter()
        self.log_nugget = parameter(inducing, value=math.log(0.01))  # relative to s_j²
        self.log_temperature = parameter(value=math.log(10))
        self.log_noise = parameter() if own_noise else None  # relative to the shared noise
        self.q_mean = parameter(inducing)
        self.q_log_scale = parameter(inducing, value=math.log(0.1))
        self.q_shear = parameter(inducing, inducing)  # only the part below the diagonal is used
        self.envelope = parameter(2 * inputs + 1) if own_envelope else None  # see `envelopes.learned`

    def transform(self, shared_map: Tensor | None) -> Tensor:
        """Return the matrices W_j (J, d, d) that map input offsets to each expert's scaled coordinates.

        W_j = (I + 0.1 G + 0.1 H_j) diag(1/ℓ_j), where ℓ_j are the expert's length-scales, G is the
        `shared_map` (d, d) of all experts, and H_j is the expert's own. G and H_j count as zero if they are
        absent.
        """
        matrix = torch.eye(self.centre.shape[1], dtype=self.centre.dtype, device=self.centre.device)
        for part in (shared_map, self.map):
            if part is not None:
                matrix = matrix + MAP_RATE * part
        return matrix * positive(-self.log_lengthscale)[:, None]

    def inducing_points(self) -> Tensor:
        """Return the inducing points Z_j, (J, m, d), in standardised inputs."""
        return self.centre[:, None] + self.offsets * self.spread[:, None]

    def nugget(self) -> Tensor:
        """Return what is added to the diagonal of each expert's inducing-point kernel matrix, (J, m).

        This nugget is learned, and is given as a share of the expert's kernel variance.
        """
        return positive(self.log_nugget) + NUGGET_FLOOR

    def q_root(self) -> Tensor:
        """Return the lower Cholesky factors of the variational covariances S_j, (J, m, m).

        Each is a unit lower triangle with scaled columns, so that Adam's steps shrink with the spread of q.
        """
        eye = torch.eye(self.q_mean.shape[1], dtype=self.centre.dtype, device=self.centre.device)
        below = torch.ones_like(eye).tril(-1)
        return torch.addcmul(eye, self.q_shear, below) * self.q_log_scale.exp()[:, None]

    def kl(self, q_root: Tensor) -> Tensor:
        """Return the ELBO's KL term, Σ_j KL(N(m_j, S_j) ‖ N(0, I)), for the whitened inducing values.

        `q_root` (J, m, m) holds the Cholesky factors of the variational covariances S_j.
        """
        flat = q_root.flatten()
        return (flat @ flat + self.q_mean.square().sum() - self.q_mean.numel()) / 2 - self.q_log_scale.sum()

    def log_hyperparameters(self) -> Tensor:
        """Return each expert's log length-scales, variance, temperature and mean log nugget, (J, d + 3)."""
        scalars = torch.stack([self.log_variance, self.log_temperature, self.log_nugget.mean(1)], dim=1)
        return torch.cat([self.log_lengthscale, scalars], dim=1)

    def hierarchical_prior(
        self, typical: Tensor, hyperparameter_precision: float, inducing_precision: float
    ) -> Tensor:
        """Return minus the log of the prior that keeps the experts alike, up to a constant.

        Its normal terms keep each expert's log hyperparameters near the shared values `typical` (d + 3,), its
        log nuggets near their mean, its own linear map near zero, and its inducing points near their start.
        """
        total = hyperparameter_precision * (self.log_hyperparameters() - typical).square().sum()
        total = total + EVENNESS * (self.log_nugget - self.log_nugget.mean(1, keepdim=True)).square().sum()
        if self.map is not None:
            total = total + hyperparameter_precision * (MAP_RATE * self.map).square().sum()
        if self.home is not None:
            total = total + inducing_precision * (self.offsets - self.home).square().sum()
        return total / 2

    def penalty(self, shared: Shared) -> Tensor:
        """Return minus the log prior of the experts' parameters, up to a constant, which the ELBO subtracts.

        It has a standard normal prior on the experts' own log noise levels, and the `hierarchical_prior` that
        keeps the experts alike, each only if the model has it.
        """
        own_log_noise = self.log_noise
        total = shared.log_noise.new_zeros(()) if own_log_noise is None else own_log_noise @ own_log_noise / 2
        if shared.typical is None:
            return total
        return total + shared.strength * self.hierarchical_prior(
            shared.typical, shared.hyperparameter_precision, shared.inducing_precision
        )

    def append(self, others: "Experts") -> None:
        """Add the experts of `others` after these, and renumber them all. Each parameter is a new object."""
        for name, tensor in [*self.named_parameters(), *self.named_buffers()]:
            joined = torch.cat([tensor, getattr(others, name)]).detach()
            setattr(self, name, nn.Parameter(joined) if isinstance(tensor, nn.Parameter) else joined)
        self.ids = torch.arange(len(self.ids), device=self.ids.device)

    @torch.no_grad()
    def place(self, x: Tensor, count: int, reach: float, generator: torch.Generator) -> None:
        """Start each expert on a k-means cluster of x, with length-scales of `reach` × its diameter.

        x (n, d) holds standardised inputs. The whole model has `count` experts, of which these may be a part.
        """
        _, inducing, inputs = self.offsets.shape
        own = self.ids.cpu()
        size = min(4 * inducing, max(2 * inducing, len(x) // count))
        cluster_rows = x[neighbourhoods(x, count, size, generator)]
        self.centre.copy_(cluster_rows.mean(1)[own])
        cluster_rows = cluster_rows - cluster_rows.mean(1, keepdim=True)
        variance = cluster_rows.square().mean(1)
        # A cluster may be flat in some direction, or be one repeated row, so its spread gets a floor.
        spread = (variance + 0.1 * variance.mean(1, keepdim=True) + 1e-4 * variance.mean() + 1e-10).sqrt()
        points = torch.cat([lloyd(part, part[:, :inducing], 3) for part in cluster_rows.split(1024)])
        # The jitter separates equal points, and keeps training rows out of the checkpoint.
        jitter = 0.05 * torch.randn(points.shape, generator=generator, dtype=points.dtype)
        self.spread.copy_(spread[own])
        self.offsets.copy_((points / spread[:, None] + jitter)[own])
        if self.home is not None:
            self.home.copy_(self.offsets)
        self.log_lengthscale.copy_((reach * math.sqrt(inputs) * spread[own]).log())
