"""ProSpar-GP (Li and Mak): a product of sparse GP experts. docs/model.md has the mathematics."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from prospar_lightning.errors import ProSparError, require_at_least, require_one_of
from prospar_lightning.gp.func_transforms import is_transforming
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.names import ARCHITECTURE, KERNELS
from prospar_lightning.gp.partition import Partitioned
from prospar_lightning.gp.precision import full_precision, with_precise_backward
from prospar_lightning.gp.prospar import envelopes, portable, routing
from prospar_lightning.gp.prospar.backend import Backend, ModelView
from prospar_lightning.gp.prospar.factors import Factors
from prospar_lightning.gp.prospar.parameters import Experts, Shared
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.gp.threads import limit_threads_after_fork

# With more inputs than this, experts share one linear map: d × d each would outweigh all else.
MAX_INPUTS_FOR_OWN_MAP = 32
BLOCK_PAIRS, PORTABLE_BLOCK_PAIRS = 2**22, 2**15
MAX_BLOCK_ROWS = 2**15
# At this noise, as a share of the target's variance, the hierarchical prior of smooth experts is halved.
HALF_PRIOR_NOISE = 0.003


class ElboTerms(NamedTuple):
    """Of one batch, without gradients."""

    log_likelihood: Tensor  # (B,), expected under q
    kl: Tensor
    noise: Tensor  # (B,), the noise variance, in units of the target's
    slots: Tensor


class ProSparGP(Partitioned):
    """The model alone. Call `initialize`, maximise `elbo` with Adam, then call the model on new rows.

    All methods take and return the user's units.

    Args:
        num_inputs: d.
        num_experts: J.
        num_inducing: m, inducing points per expert.
        active_experts: k, the experts that each row uses. J or more gives the paper's dense model.
        shortlist: How many candidates are scored exactly to find those k. Default: 4 k, and at least 64.
        kernel: rbf, matern52, matern32 or matern12.
        linear_map: Let each expert turn its axes. False gives the paper's diagonal length-scales.
        local_noise: Give each expert its own noise level. The paper has one for all.
        likeness: The precision of a prior that keeps the experts' length-scales, variances, temperatures
            and nuggets alike, so that none can shrink onto a noisy row. The paper has none.
        stillness: With `likeness`, the precision of a prior that keeps inducing points where they start.
        learn_routes: Learn which experts a row needs, and score only those of the shortlist. `elbo` then has
            a further gradient, for that alone. It pays from about a hundred experts.
        fused: Use the compiled kernels on a CPU.

    Examples:
        >>> import torch
        >>> x = torch.rand(200, 2, dtype=torch.float64)
        >>> y = (6 * x[:, 0]).sin() * x[:, 1]
        >>> gp = ProSparGP(num_inputs=2, num_experts=8, num_inducing=10)
    """

    def __init__(
        self,
        num_inputs: int,
        num_experts: int = 200,
        num_inducing: int = 25,
        *,
        active_experts: int = 16,
        shortlist: int | None = None,
        kernel: str = "rbf",
        linear_map: bool = True,
        local_noise: bool = False,
        likeness: float = 0.0,
        stillness: float = 0.0,
        learn_routes: bool = False,
        fused: bool = True,
    ) -> None:
        super().__init__()
        sizes = {
            "num_inputs": num_inputs,
            "num_experts": num_experts,
            "num_inducing": num_inducing,
            "active_experts": active_experts,
        }
        for name, value in sizes.items():
            require_at_least(name, value, 1)
        require_at_least("shortlist", shortlist, min(active_experts, num_experts))
        require_at_least("likeness", likeness, 0)
        require_at_least("stillness", stillness, 0)
        require_one_of("kernel", kernel, KERNELS)
        self.num_inputs, self.num_experts, self.num_inducing = num_inputs, num_experts, num_inducing
        self.active_experts, self.shortlist = active_experts, shortlist or max(64, 4 * active_experts)
        self.kernel, self.linear_map, self.local_noise, self.fused = kernel, linear_map, local_noise, fused
        self.likeness, self.stillness = likeness, stillness
        self.last_terms: ElboTerms | None = None  # for logs
        self.learn_routes = learn_routes and active_experts < num_experts
        self.backend: Backend | None = None  # in place of the usual choice
        self.scaling = Scaling(num_inputs)
        self.experts = self.new_experts(num_experts)
        self.map = nn.Parameter(torch.zeros(num_inputs, num_inputs)) if linear_map else None  # G
        self.log_exponent = nn.Parameter(torch.zeros(()))
        self.log_noise = nn.Parameter(torch.tensor(math.log(0.1)))
        self.typical = nn.Parameter(self.experts.log_hyperparameters().detach().mean(0)) if likeness else None

    def new_experts(self, count: int) -> Experts:
        own_map = self.linear_map and self.num_inputs <= MAX_INPUTS_FOR_OWN_MAP
        return Experts(
            count,
            self.num_inducing,
            self.num_inputs,
            own_map,
            self.local_noise,
            self.stillness > 0,
            self.learn_routes,
        )

    def architecture(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ARCHITECTURE}

    @torch.no_grad()
    def initialize(
        self, x: Tensor, y: Tensor, *, seed: int = 0, reach: float = 1.0, relevance: Tensor | None = None
    ) -> None:
        """Set the scaling, and place the experts by k-means.

        Args:
            x: A sample of the inputs, (n, d).
            y: Their targets, (n,).
            seed: For k-means.
            reach: A factor on the starting length-scales.
            relevance: A weight for each input, (d,).

        Examples:
            >>> gp.initialize(x, y)
        """
        self._check_shape(x)
        self.scaling.fit(x.to(self.log_noise.device), y.to(self.log_noise.device))
        if relevance is not None:
            self.scaling.x_gain *= relevance.to(self.log_noise.device)
        scaled = self.scaling.inputs(x.to(self.log_noise.device)).cpu()
        self.experts.place(scaled, self.num_experts, reach, torch.Generator().manual_seed(seed))
        if self.typical is not None:
            self.typical.copy_(
                self.partition.whole(self.experts.log_hyperparameters(), self.num_experts).mean(0)
            )

    def elbo(
        self,
        x: Tensor,
        y: Tensor,
        num_rows: float | None = None,
        *,
        known_variance: Tensor | None = None,
        weights: Tensor | None = None,
        step: int | None = None,
        expert_dropout: float = 0.0,
    ) -> Tensor:
        """An unbiased estimate of the evidence lower bound, from a batch. `prospar fit` maximises this.

        It includes the log prior of `local_noise`, `likeness` and `stillness`, up to a constant.

        Args:
            x: The batch's inputs, (B, d).
            y: Its targets, (B,).
            num_rows: The rows of the whole table. Default: B.
            known_variance: Noise that each row is known to have besides the model's own, (B,).
            weights: A factor on each row's log likelihood, (B,).
            step: The number of the optimiser's step. With it, learned routes are checked now and then.
            expert_dropout: The share of experts that sit this `step` out.

        Returns:
            A scalar to maximise.

        Examples:
            >>> optimizer = torch.optim.Adam(gp.parameters(), lr=0.05)
            >>> for batch in torch.randperm(200).split(50):
            ...     optimizer.zero_grad()
            ...     (-gp.elbo(x[batch], y[batch], num_rows=200)).backward()
            ...     optimizer.step()
        """
        self._check_rows(len(x), y=y, known_variance=known_variance, weights=weights)
        x, y, unit = self.standardized(x), self.scaling.targets(y), self.scaling.y_scale
        with full_precision():
            experts = self._backend(x).statistics(self._view(), x, self._routing_at(step, expert_dropout))
        q = Moments.from_sums(experts.sums.double())
        noise = q.noise if known_variance is None else q.noise + known_variance / unit**2

        # E_q log p(y | u) = log N(y; μ, λ + γ²) − v / (2 (λ + γ²)), and ELBO = N/B Σ E_q log p − Σ_j KL_j.
        variance = q.residual + noise
        misfit = ((y - q.mean).square() + q.variational) / variance
        log_likelihood = -0.5 * (variance.log() + misfit) - (math.sqrt(2 * math.pi) * unit).log()
        total = (log_likelihood if weights is None else weights * log_likelihood).sum() - experts.routing_loss
        elbo = (num_rows or len(x)) / len(x) * total - experts.kl - experts.penalty

        if not torch.compiler.is_compiling() and not is_transforming():
            self.last_terms = ElboTerms(
                log_likelihood.detach(), experts.kl.detach(), noise.detach(), experts.slots
            )
        return with_precise_backward(elbo)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Predict a new observation. The variance is the model's own, without calibration.

        Args:
            x: The inputs, (n, d).

        Returns:
            The mean and the variance, each (n,), in float64.

        Examples:
            >>> mean, variance = gp(x[:3])
            >>> variance.shape
            torch.Size([3])
        """
        with full_precision():
            moments = self.predict(x, self.factors())
        return with_precise_backward(moments.mean), with_precise_backward(moments.variance)

    # What follows serves the rest of the package, and is not part of the public interface.

    @torch.no_grad()
    def lengthscales(self) -> Tensor:
        """Each expert's length-scale along each input, in that input's units: (J, d)."""
        return 1 / (self.experts.transform(self.map).double().norm(dim=2) * self.scaling.x_gain)

    def _view(self) -> ModelView:
        experts, values = self.experts, self.partition.share(dict(self.named_parameters(recurse=False)))
        # Smooth experts need the hierarchical prior only against noise. Rough ones always do.
        loosened = self.typical is not None and self.kernel == "rbf"
        shared = Shared(
            map=values.get("map"),
            log_noise=values["log_noise"],
            log_exponent=values["log_exponent"],
            tilted=self.linear_map and self.num_inputs <= envelopes.MAX_LEARNED_TILTED_INPUTS,
            typical=values.get("typical"),
            likeness=self.likeness,
            stillness=self.stillness,
            strength=(self.log_noise.detach() - math.log(HALF_PRIOR_NOISE)).sigmoid() if loosened else 1.0,
            kernel=self.kernel,
        )
        return ModelView(experts, shared, self.rule, self.partition)

    def factors(self) -> Factors:
        view = self._view()
        return view.factors(portable.prepare(view.experts, view.shared))

    @property
    def rule(self) -> routing.Rule:
        active = self.active_experts if self.active_experts < self.num_experts else None
        listing = self.learn_routes or self.shortlist < self.num_experts
        return routing.Rule(active, self.shortlist if listing else None, self.learn_routes)

    def _backend(self, tensor: Tensor) -> Backend:
        if self.backend is not None:
            return self.backend
        if torch.compiler.is_compiling() or is_transforming():
            return portable
        if self.fused and tensor.device.type == "cpu":
            from prospar_lightning._backends.prospar import backend

            return backend
        return portable

    def _check_shape(self, x: Tensor) -> None:
        limit_threads_after_fork()
        if x.ndim != 2 or x.shape[1] != self.num_inputs:
            raise ProSparError(f"x has shape {tuple(x.shape)}; it must be (rows, {self.num_inputs}).")

    def _check_rows(self, rows: int, **columns: Tensor | None) -> None:
        for name, values in columns.items():
            if values is not None and values.shape != (rows,):
                raise ProSparError(f"{name} has shape {tuple(values.shape)}; it must be ({rows},).")

    def _routing_at(self, step: int | None, dropout: float) -> routing.StepRouting:
        if not 0 <= dropout < 1 or (dropout and step is None):
            raise ProSparError(f"expert_dropout is {dropout}; it must lie in [0, 1), and needs a step.")
        if step is None:
            return routing.ORDINARY
        return routing.StepRouting.at(step, dropout, self.experts.ids, self.num_experts, self.learn_routes)

    def standardized(self, x: Tensor) -> Tensor:
        self._check_shape(x)
        return self.scaling.inputs(self.partition.share_rows(x)).to(self.log_noise.dtype)

    def route(self, x: Tensor, factors: Factors, among: Tensor | None = None) -> routing.Route:
        """For standardised rows. `among` fixes the experts."""
        backend = self._backend(x)
        if among is None:
            return backend.route(x, factors, self.rule, self.partition)
        keys, _ = backend.best(x.detach(), among, factors, 1)
        return routing.Route(among.expand(x.shape[0], -1), keys[:, 0].detach().to(x.dtype))

    def block_moments(self, x: Tensor, factors: Factors, among: Tensor | None = None) -> Moments:
        """The moments of one block of rows, in the user's units."""
        x, scaling = self.standardized(x), self.scaling
        if not torch.compiler.is_compiling() and not len(x):
            return Moments.from_sums(x.new_zeros(0, 5).double())
        backend, watched = (
            self._backend(x),
            torch.is_grad_enabled() and any(isinstance(t, Tensor) and t.requires_grad for t in (x, *factors)),
        )
        if (plain := getattr(backend, "plain_sums", None)) and not watched and self.partition.count == 1:
            sums = plain(x, factors, self.rule, among, self._slots(among))
        else:
            slots, peak, _ = self.route(x, factors, among=among)
            sums = self.partition.sum(backend.sums(x, slots, peak, factors))
        return Moments.from_sums(sums.double()).scaled(scaling.y_shift, scaling.y_scale)

    def _slots(self, among: Tensor | None) -> int:
        most = min(self.num_experts, max(self.shortlist, self.active_experts))
        return most if among is None else len(among)

    def block_rows(self, among: Tensor | None = None, portable: bool = False) -> int:
        """As many rows as keep the memory of one block small."""
        pairs = PORTABLE_BLOCK_PAIRS if portable or not self.fused or is_transforming() else BLOCK_PAIRS
        return max(1, min(MAX_BLOCK_ROWS, pairs // self._slots(among)))

    def predict(self, x: Tensor, factors: Factors, among: Tensor | None = None) -> Moments:
        blocks = [self.block_moments(block, factors, among) for block in x.split(self.block_rows(among))]
        return Moments.joined(blocks)
