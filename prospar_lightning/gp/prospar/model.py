"""ProSpar-GP (Li and Mak 2025), a product of sparse Gaussian-process experts, as a torch module.

Start reading at `ProSparGP.elbo`. The work on each pair of a row and an expert is done by a back end, of
which `portable.py` is the one in plain torch. docs/model.md has the formulas and the symbols.
"""

import math
import warnings
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.gp import kernels, likelihoods, means
from prospar_lightning.gp.func_transforms import is_transforming
from prospar_lightning.gp.kernels import Kernel
from prospar_lightning.gp.likelihoods import Gaussian, Likelihood, NoisyLikelihood
from prospar_lightning.gp.means import Mean
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.names import ARCHITECTURE
from prospar_lightning.gp.outcomes import outcome_of
from prospar_lightning.gp.partition import Partitioned
from prospar_lightning.gp.precision import full_precision, with_precise_backward
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.prospar import envelopes, joint, portable, routing
from prospar_lightning.gp.prospar.backend import Backend, ModelView
from prospar_lightning.gp.prospar.factors import SUMS, Factors
from prospar_lightning.gp.prospar.parameters import LOG_LIMIT, Experts, Shared
from prospar_lightning.gp.quadrature import nested_bound
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.gp.threads import limit_threads_after_fork

# With more inputs than this, all experts share one linear map, since d × d each would outweigh all else.
MAX_INPUTS_FOR_OWN_MAP = 32
# A model that can use the compiled code predicts in blocks of at most this many pairs of a row and an expert.
BLOCK_PAIRS = 2**22
# Any other model, and a caller that asks for the portable back end, gets at most this many pairs in a block.
PORTABLE_BLOCK_PAIRS = 2**15
# A block of predictions has at most this many rows.
MAX_BLOCK_ROWS = 2**15
# At this noise, as a share of the target's variance, the hierarchical prior of smooth experts is halved.
HALF_PRIOR_NOISE = 0.003


class ElboTerms(NamedTuple):
    """The parts of the ELBO on the latest batch of B rows, kept without gradients for logging."""

    log_likelihood: Tensor  # (B,), each row's expected log likelihood under q, before any weights
    kl: Tensor  # the sum over the experts of KL(q_j ‖ prior)
    log_prior: Tensor  # of the experts' hyperparameters, up to a constant; the paper has none
    noise: Tensor  # (B,), each row's noise variance, as a share of the target's variance
    slots: Tensor  # (B, k), the experts that each row used, with −1 in an empty slot


class ProSparGP(Partitioned):
    """A product of J sparse Gaussian processes, each with its own inducing points and length-scales.

    Train it with `ElboModule`. Or call `initialize`, and maximise `elbo` in a loop of your own. All methods
    take and return your own units. While `ExpertParallelStrategy` partitions the experts, they still answer
    for the whole model, so every rank must make the same calls in the same order.

    The section "The experts" of docs/model.md defines the symbols below, and an expert's temperature and
    nugget. The paper's model has `active_experts=num_experts` and `linear_map=False`.

    Args:
        num_inputs: The number of inputs, d.
        num_experts: The number of experts, J.
        num_inducing: The number of inducing points of each expert, m.
        active_experts: The number of experts that each row uses, k. J or more gives the paper's dense model.
        shortlist: How many candidates are scored exactly to find those k. Default: 4 k, and at least 64.
        kernel: A `kernels.Kernel`, or the name of a built-in one: rbf, matern52, matern32 or matern12.
        mean: A `means.Mean`. Default: the mean of the targets that `initialize` is given.
        likelihood: A `likelihoods.Likelihood`, or the name of a built-in one: gaussian, student_t, bernoulli
            or poisson. Default: Gaussian noise that is learned. The `mean` is that of the latent function.
        linear_map: Learn a linear map of the inputs, for each expert up to 32 inputs and shared beyond that.
            False gives an expert only a length-scale for each input.
        local_noise: Give each expert its own noise level. The paper has one for all.
        hyperparameter_precision: The precision of a normal prior that keeps the experts' length-scales,
            variances, temperatures and nuggets alike, so that no expert collapses onto a single row. The
            automatic fit mostly uses 16. The paper has no such prior.
        inducing_precision: The precision of a normal prior that keeps inducing points where they start. It
            acts only together with `hyperparameter_precision`.
        learn_routes: Train a router that picks each row's candidate experts, so that fewer are scored. `elbo`
            then has an auxiliary gradient that updates only the router, and should be given its `step`. It
            saves time from about a hundred experts.
        fused: Use the compiled code for the CPU, where the kernel is a built-in one.
        likeness: The earlier name of `hyperparameter_precision`.
        stillness: The earlier name of `inducing_precision`.

    Examples:
        >>> import torch
        >>> x = torch.rand(200, 2, dtype=torch.float64)
        >>> y = (6 * x[:, 0]).sin() * x[:, 1]
        >>> gp = ProSparGP(2, num_experts=8, num_inducing=10, kernel=kernels.Matern52(), mean=means.Linear())
    """

    def __init__(
        self,
        num_inputs: int,
        num_experts: int = 200,
        num_inducing: int = 25,
        *,
        active_experts: int = 16,
        shortlist: int | None = None,
        kernel: Kernel | str = "rbf",
        mean: Mean | None = None,
        likelihood: Likelihood | str | None = None,
        linear_map: bool = True,
        local_noise: bool = False,
        hyperparameter_precision: float = 0.0,
        inducing_precision: float = 0.0,
        learn_routes: bool = False,
        fused: bool = True,
        likeness: float = 0.0,
        stillness: float = 0.0,
    ) -> None:
        super().__init__()
        if (likeness and hyperparameter_precision) or (stillness and inducing_precision):
            raise ProSparError(
                "likeness is another name for hyperparameter_precision, and stillness for "
                "inducing_precision. Give each precision under one name only."
            )
        hyperparameter_precision = hyperparameter_precision or likeness
        inducing_precision = inducing_precision or stillness
        require_at_least("num_inputs", num_inputs, 1)
        require_at_least("num_experts", num_experts, 1)
        require_at_least("num_inducing", num_inducing, 1)
        require_at_least("active_experts", active_experts, 1)
        require_at_least("shortlist", shortlist, min(active_experts, num_experts))
        require_at_least("hyperparameter_precision", hyperparameter_precision, 0)
        require_at_least("inducing_precision", inducing_precision, 0)
        if mean is not None and not isinstance(mean, Mean):
            raise ProSparError(
                f"mean is {mean!r}. Give an instance of a subclass of means.Mean, such as means.Linear()."
            )
        self.num_inputs = num_inputs
        self.num_experts = num_experts
        self.num_inducing = num_inducing
        self.active_experts = active_experts
        self.shortlist = shortlist or max(64, 4 * active_experts)
        self.linear_map = linear_map
        self.local_noise = local_noise
        self.hyperparameter_precision = hyperparameter_precision
        self.inducing_precision = inducing_precision
        self.learn_routes = learn_routes and active_experts < num_experts
        self.fused = fused
        self.backend: Backend | None = None  # An export sets this, to override the usual choice.
        self.last_terms: ElboTerms | None = None
        self._initialization_checked = False

        self.scaling = Scaling(num_inputs)
        self.experts = self.new_experts(num_experts)
        self.map = nn.Parameter(torch.zeros(num_inputs, num_inputs)) if linear_map else None  # G
        self.log_exponent = nn.Parameter(torch.zeros(()))  # for c
        self.log_noise = nn.Parameter(torch.tensor(math.log(0.1)))  # log γ², in standardised units
        # The centre of the prior on the experts' log hyperparameters.
        self.typical = (
            nn.Parameter(self.experts.log_hyperparameters().detach().mean(0))
            if hyperparameter_precision
            else None
        )

        self.kernel = kernels.as_kernel(kernel)
        self.mean = mean
        if mean is not None:
            mean.build(num_inputs)
        self.likelihood = likelihoods.as_likelihood(likelihood)
        self.is_gaussian = likelihoods.name_of(self.likelihood) == "gaussian"
        if isinstance(self.likelihood, NoisyLikelihood):
            self.likelihood.follow(self.log_noise, self.scaling)
        if local_noise and likelihoods.name_of(self.likelihood) not in ("gaussian", "student_t"):
            raise ProSparError(
                f"local_noise has no meaning for the likelihood {type(self.likelihood).__name__}. Leave it "
                f"out."
            )
        if self.fixed_noise_std is not None:
            if local_noise:
                raise ProSparError(
                    "local_noise learns the noise, but the likelihood fixes it. Leave one of them out."
                )
            self.log_noise.requires_grad_(False)

    # Training

    @torch.no_grad()
    def initialize(
        self, x: Tensor, y: Tensor, *, seed: int = 0, reach: float = 1.0, relevance: Tensor | None = None
    ) -> None:
        """Set the model's units from a sample of the rows, and place the experts on its k-means clusters.

        Args:
            x: A random sample of the inputs, (n, d).
            y: Their targets, (n,).
            seed: The seed for k-means.
            reach: A factor on the starting length-scales.
            relevance: A weight for each input, (d,), by which distances along it are multiplied.

        Examples:
            >>> gp.initialize(x, y)
        """
        x, y = self._checked_sample(x, y)
        y = self.likelihood.initial_latent(y)
        if self.mean is None:
            self.scaling.fit(x, y)
        else:
            self.mean.initialize(x, y)
            self.scaling.fit_without_shift(x, y - means.evaluate(self.mean, x))
        if relevance is not None:
            self.scaling.x_gain *= relevance.to(x.device)
        if self.fixed_noise_std is not None:
            relative_noise = (self.fixed_noise_std / self.scaling.y_scale) ** 2
            self.log_noise.copy_(relative_noise.log().clamp(min=-LOG_LIMIT))

        generator = torch.Generator().manual_seed(seed)
        self.experts.place(self.scaling.inputs(x).cpu(), self.num_experts, reach, generator)
        if self.typical is not None:
            self.typical.copy_(self._of_all_experts(self.experts.log_hyperparameters()).mean(0))
        self._initialization_checked = True

    @property
    def is_initialized(self) -> bool:
        """Whether the experts have been placed, by `initialize` or by loading a state."""
        return bool((self.experts.spread != 1).any())

    def elbo(
        self,
        x: Tensor,
        y: Tensor,
        num_rows: float | None = None,
        *,
        known_variance: Tensor | None = None,
        weights: Tensor | None = None,
        offset: Tensor | None = None,
        step: int | None = None,
        expert_dropout: float = 0.0,
    ) -> Tensor:
        """Return an unbiased estimate of the evidence lower bound, from a batch of B among N rows.

            ELBO = N / B × Σ_i E_q log p(y_i | u) − Σ_j KL(q(u_j) ‖ p(u_j))

        It includes the log prior of `local_noise`, `hyperparameter_precision` and `inducing_precision`, up to
        a constant.

        Args:
            x: The batch's inputs, (B, d).
            y: Its targets, (B,).
            num_rows: The number of rows in the whole training set, N. Default: B.
            known_variance: Noise that each row is known to have besides the model's own, (B,).
            weights: A factor on each row's log likelihood, (B,).
            offset: A known term that is added to each row's f, (B,), such as the log of a count's exposure.
            step: The number of the optimiser's step. With `learn_routes`, some steps then score all experts,
                so that the router finds those it has overlooked.
            expert_dropout: The share of the experts that are left out at random in this step.

        Returns:
            A scalar to maximise.

        Examples:
            >>> optimizer = torch.optim.Adam(gp.parameters(), lr=0.05)
            >>> for batch in torch.randperm(200).split(50):
            ...     optimizer.zero_grad()
            ...     (-gp.elbo(x[batch], y[batch], num_rows=200)).backward()
            ...     optimizer.step()
        """
        self._warn_if_not_initialized()
        self._check_rows(len(x), y=y, known_variance=known_variance, weights=weights, offset=offset)

        # The experts meet only in five sums for each row, which give the moments μ, λ, v and γ².
        inputs = self.standardized(x)
        with full_precision():
            experts = self._backend(inputs).statistics(
                self._view(), inputs, self._routing_at(step, expert_dropout)
            )
        moments = Moments.from_sums(experts.sums.double())

        if known_variance is not None:
            if not self.is_gaussian:
                raise ProSparError("known_variance needs the Gaussian likelihood. Leave it out.")
            moments = moments._replace(noise=moments.noise + known_variance / self.scaling.y_scale**2)
        if self.mean is not None:
            offset = means.evaluate(self.mean, x) + (0 if offset is None else offset)
        log_likelihood = self._expected_log_likelihood(y, moments, offset)

        weighted = log_likelihood if weights is None else weights * log_likelihood
        batch_total = weighted.sum() - experts.routing_loss
        elbo = (num_rows or len(x)) / len(x) * batch_total - experts.kl - experts.penalty

        if not torch.compiler.is_compiling() and not is_transforming():
            terms = log_likelihood, experts.kl, -experts.penalty.detach(), moments.noise, experts.slots
            self.last_terms = ElboTerms._make(term.detach() for term in terms)
        return with_precise_backward(elbo)

    # Predictions

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Predict a new observation y. The variance is the model's own, without any calibration.

        For two classes, the mean is the probability of a 1.

        Args:
            x: The inputs, (n, d).

        Returns:
            The mean and the variance, each (n,), in float64.

        Examples:
            >>> mean, variance = gp(x[:3])
            >>> variance.shape
            torch.Size([3])
        """
        moments = self._moments(x)
        mean = moments.mean
        variance = moments.variance
        if not self.is_gaussian:
            mean, variance = likelihoods.formulas_of(self.likelihood).observed_moments(
                self.likelihood, moments
            )
        return with_precise_backward(mean), with_precise_backward(variance)

    def latent(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Predict the noise-free function f. Its variance is λ + v in the paper's symbols.

        For two classes f is the log odds, and for counts it is the logarithm of the rate.

        Args:
            x: The inputs, (n, d).

        Returns:
            The mean and the variance, each (n,), in float64.

        Examples:
            >>> bool((gp.latent(x)[1] < gp(x)[1]).all())
            True
        """
        moments = self._moments(x)
        return with_precise_backward(moments.mean), with_precise_backward(moments.latent_variance)

    def noise_variance(self, x: Tensor) -> Tensor:
        """Return the variance γ² of the noise. It varies with x only if the model has `local_noise`.

        Args:
            x: The inputs, (n, d).

        Returns:
            The variance, (n,), in float64.

        Examples:
            >>> torch.allclose(gp.latent(x)[1] + gp.noise_variance(x), gp(x)[1])
            True
        """
        if not isinstance(self.likelihood, NoisyLikelihood):
            raise ProSparError(
                f"noise_variance has no meaning for the likelihood {type(self.likelihood).__name__}. Calling "
                "the model gives the variance of a new observation."
            )
        return with_precise_backward(self._moments(x).noise)

    def covariance(self, x: Tensor) -> Tensor:
        """Return the joint posterior covariance of the noise-free function f.

            Cov(f(x), f(x′)) = [x = x′] λ(x) + Σ_j w_j(x) w_j(x′) a_j(x)ᵀ S_j a_j(x′)

        The variance λ that the inducing points leave unexplained is independent from point to point, as in
        FITC, so draws are not smooth. For new observations, add `noise_variance` to the diagonal.

        Args:
            x: The inputs, (n, d).

        Returns:
            The covariance, (n, n), in float64.

        Examples:
            >>> gp.covariance(x[:3]).shape
            torch.Size([3, 3])
        """
        residual = self._moments(x).residual
        with full_precision():
            inputs = self.standardized(x)
            factors = self.factors()
            shared = joint.variational_covariance(
                inputs, self.route(inputs, factors), factors, self.partition
            )
        same_point = (x[:, None] == x).all(2)
        return with_precise_backward(self.scaling.y_scale**2 * shared + same_point * residual)

    # What the model has learned

    def expert_weights(self, x: Tensor) -> Tensor:
        """Return each expert's weight w_j in the prediction. A row's weights add up to 1.

        Args:
            x: The inputs, (n, d).

        Returns:
            The weights, (n, J), in float64. At most `active_experts` of a row's are above zero.

        Examples:
            >>> gp.expert_weights(x[:3]).shape
            torch.Size([3, 8])
        """
        with full_precision():
            inputs = self.standardized(x)
            factors = self.factors()
            route = self.route(inputs, factors)
            weights = joint.expert_weights(inputs, route, factors, self.partition, self.num_experts)
        return with_precise_backward(weights)

    def kl_divergence(self) -> Tensor:
        """Return the KL term of the ELBO, Σ_j KL(q(u_j) ‖ p(u_j)).

        Returns:
            A scalar, in nats.

        Examples:
            >>> bool(gp.kl_divergence() > 0)
            True
        """
        return self.partition.sum(self.experts.kl(self.experts.q_root()))

    @torch.no_grad()
    def inducing_points(self) -> Tensor:
        """Return the inducing points Z_j of all experts.

        Returns:
            The points, (J, m, d), in float64 and without a gradient.

        Examples:
            >>> gp.inducing_points().shape
            torch.Size([8, 10, 2])
        """
        standardized = self._of_all_experts(self.experts.inducing_points()).double()
        gain = self.scaling.x_gain
        # An input that was constant has a gain of zero, and all points lie at its one value.
        return self.scaling.x_shift + standardized * torch.where(gain > 0, 1 / gain, 0)

    @torch.no_grad()
    def lengthscales(self) -> Tensor:
        """Return how far each expert's kernel reaches along each input.

        With `linear_map`, an expert's own axes may be turned. The result is then the step along one input
        alone that has a scaled distance of 1. It is infinite for an input that was constant.

        Returns:
            The length-scales, (J, d), in float64 and without a gradient.

        Examples:
            >>> gp.lengthscales().shape
            torch.Size([8, 2])
        """
        transform = self._of_all_experts(self.experts.transform(self.map)).double()
        return 1 / (transform.norm(dim=2) * self.scaling.x_gain)

    # What follows serves the rest of the package, and is not part of the public interface.

    @property
    def likeness(self) -> float:
        """The precision of the prior that keeps the experts' hyperparameters alike.

        This is the earlier name of `hyperparameter_precision`.
        """
        return self.hyperparameter_precision

    @property
    def stillness(self) -> float:
        """The precision of the prior that keeps the inducing points where they start.

        This is the earlier name of `inducing_precision`.
        """
        return self.inducing_precision

    @property
    def fixed_noise_std(self) -> float | None:
        """The noise scale that the user has fixed, or None if it is learned or the likelihood has none."""
        return self.likelihood.noise_std if isinstance(self.likelihood, NoisyLikelihood) else None

    def predictive(self, x: Tensor, known_variance: Tensor) -> Predictive:
        """Return the distribution of a new observation at each row of x (n, d), for scoring predictions.

        `known_variance` (n,) is noise that each row is known to have, and is added under a Gaussian
        likelihood.
        """
        if not self.is_gaussian:
            return outcome_of(self.likelihood, self._moments(x))
        mean, variance = self(x)
        return Predictive(mean, (variance + known_variance).sqrt())

    def new_experts(self, count: int) -> Experts:
        """Create the parameters of `count` experts with this model's settings, not yet placed on any data."""
        return Experts(
            count,
            self.num_inducing,
            self.num_inputs,
            own_map=self.linear_map and self.num_inputs <= MAX_INPUTS_FOR_OWN_MAP,
            own_noise=self.local_noise,
            remember_start=self.inducing_precision > 0,
            own_envelope=self.learn_routes,
        )

    def architecture(self) -> dict[str, Any]:
        """Return the constructor's arguments that a checkpoint needs to rebuild the experts, as plain values.

        The kernel is given by its name, or as None if it is a user's own.
        """
        kernel = self.kernel.name if kernels.is_built_in(self.kernel) else None
        return {name: getattr(self, name) for name in ARCHITECTURE} | {"kernel": kernel}

    def replicated_parameters(self) -> list[nn.Parameter]:
        of_mean = [] if self.mean is None else list(self.mean.parameters())
        return of_mean + list(self.likelihood.parameters())

    def standardized(self, x: Tensor) -> Tensor:
        """Return the inputs (n, d) as the experts see them: standardised, and in their precision."""
        self._check_shape(x)
        return self.scaling.inputs(self.partition.sync_input_gradient(x)).to(self.log_noise.dtype)

    def factors(self) -> Factors:
        """Factorise every expert's kernel matrix. One result serves any number of predictions."""
        view = self._view()
        return view.factors(portable.prepare(view.experts, view.shared))

    @property
    def rule(self) -> routing.Rule:
        """The settings that choose a row's experts: how many it uses, and how candidates are shortlisted."""
        active = self.active_experts if self.active_experts < self.num_experts else None
        has_shortlist = self.learn_routes or self.shortlist < self.num_experts
        return routing.Rule(active, self.shortlist if has_shortlist else None, self.learn_routes)

    def route(self, x: Tensor, factors: Factors, among: Tensor | None = None) -> routing.Route:
        """Choose the experts that predict each of the standardised rows x (n, d), by their precision there.

        `factors` is the result of `factors()`. If `among` lists some experts' indices, every row uses exactly
        those.
        """
        backend = self._backend(x)
        if among is None:
            return backend.route(x, factors, self.rule, self.partition)
        keys, _ = backend.best(x.detach(), among, factors, 1)
        return routing.Route(among.expand(x.shape[0], -1), keys[:, 0].detach().to(x.dtype))

    def block_moments(self, x: Tensor, factors: Factors, among: Tensor | None = None) -> Moments:
        """Return the predictive mean and variances at rows x (n, d) that are few enough to take at once.

        The result is in the user's units, but without the mean function. `factors` is the result of
        `factors()`. If `among` lists some experts' indices, every row uses exactly those.
        """
        x = self.standardized(x)
        if not torch.compiler.is_compiling() and not len(x):
            return Moments.from_sums(x.new_zeros(0, SUMS).double())
        backend = self._backend(x)
        tensors = (value for value in (x, *factors) if isinstance(value, Tensor))
        needs_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        sums_without_gradient = getattr(backend, "sums_without_gradient", None)
        if sums_without_gradient and not needs_gradient and self.partition.count == 1:
            sums = sums_without_gradient(x, factors, self.rule, among, self._slots(among))
        else:
            slots, peak, _ = self.route(x, factors, among=among)
            sums = self.partition.sum(backend.sums(x, slots, peak, factors))
        return Moments.from_sums(sums.double()).scaled(self.scaling.y_shift, self.scaling.y_scale)

    def block_rows(self, among: Tensor | None = None, portable: bool = False) -> int:
        """Return how many rows can be predicted at once in little memory.

        `among` lists the experts that every row uses, if they are fixed. `portable` asks for the smaller
        number that suits plain torch, even if the compiled code could be used.
        """
        pairs = BLOCK_PAIRS if self._can_fuse() and not portable else PORTABLE_BLOCK_PAIRS
        return max(1, min(MAX_BLOCK_ROWS, pairs // self._slots(among)))

    def predict(self, x: Tensor, factors: Factors, among: Tensor | None = None) -> Moments:
        """Return the predictive mean and variances at any number of rows x (n, d), computed in blocks.

        The result is in the user's units, but without the mean function. `factors` is the result of
        `factors()`. If `among` lists some experts' indices, every row uses exactly those.
        """
        blocks = [self.block_moments(block, factors, among) for block in x.split(self.block_rows(among))]
        return Moments.joined(blocks)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle or copy, without the last batch's ELBO terms that are kept for logs.

        Those would stay on this process's device.
        """
        return super().__getstate__() | {"last_terms": None}

    def _expected_log_likelihood(self, y: Tensor, moments: Moments, offset: Tensor | None) -> Tensor:
        """Return each row's expected log likelihood in the ELBO, (B,), for targets y in the user's units.

        The experts' `moments` are in standardised units. `offset` (B,) is added to f, in the user's units.
        """
        likelihood = self.likelihood
        unit = self.scaling.y_scale
        if self.is_gaussian:
            assert isinstance(likelihood, Gaussian)
            targets = self.scaling.targets(y if offset is None else y - offset)
            # Dividing the density by the unit brings it to the user's.
            return likelihood.expected_log_density(targets, moments) - unit.log()
        # Reading the targets would make a GPU's host wait, so there only `initialize` checks them.
        if y.device.type == "cpu" and not (torch.compiler.is_compiling() or is_transforming()):
            likelihoods.refuse_impossible(likelihood, y, "The batch's y[{}]".format)
        of_f = moments.scaled(self.scaling.y_shift + (0 if offset is None else offset.double()), unit)
        log_density = likelihoods.formulas_of(likelihood).log_density
        return nested_bound(partial(log_density, likelihood, y.double(), of_f.noise), of_f)

    def _moments(self, x: Tensor) -> Moments:
        """Return the predictive moments at the inputs x (n, d), in the user's units and with the `mean`."""
        self._warn_if_not_initialized()
        self._check_shape(x)
        with full_precision():
            moments = self.predict(x, self.factors())
        if self.mean is None:
            return moments
        return moments._replace(mean=moments.mean + means.evaluate(self.mean, x))

    def _view(self) -> ModelView:
        """Bundle the parameters and settings that the code which evaluates the experts needs.

        Parameters that all experts share are wrapped so that their gradients are summed over the processes,
        if the experts are divided among several.
        """
        own = dict(self.named_parameters(recurse=False))
        of_kernel = dict(self.kernel.named_parameters(prefix="kernel"))
        values = self.partition.share({**own, **of_kernel})
        correlation: Any = self.kernel
        if not kernels.is_built_in(self.kernel):
            parameters = {name.removeprefix("kernel."): values[name] for name in of_kernel}
            correlation = partial(_own_correlation, self.kernel, parameters)

        # With the RBF kernel the prior only guards against noise, and fades as the noise vanishes.
        # Other kernels need the prior at full strength.
        prior_strength: Tensor | float = 1.0
        if self.typical is not None and isinstance(self.kernel, kernels.RBF):
            prior_strength = (self.log_noise.detach() - math.log(HALF_PRIOR_NOISE)).sigmoid()
        shared = Shared(
            map=values.get("map"),
            log_noise=values["log_noise"],
            log_exponent=values["log_exponent"],
            tilted=self.linear_map and self.num_inputs <= envelopes.MAX_LEARNED_TILTED_INPUTS,
            typical=values.get("typical"),
            hyperparameter_precision=self.hyperparameter_precision,
            inducing_precision=self.inducing_precision,
            strength=prior_strength,
            kernel=correlation,
        )
        return ModelView(self.experts, shared, self.rule, self.partition)

    def _can_fuse(self) -> bool:
        """Return whether the compiled code for the CPU may be used, whatever device the rows are on."""
        if torch.compiler.is_compiling() or is_transforming():
            return False
        return self.fused and kernels.is_built_in(self.kernel)

    def _backend(self, x: Tensor) -> Backend:
        """Return the module that evaluates the experts at the rows x.

        That is the one that an export has set, if any. Otherwise it is the compiled code if that can be used
        and x is on a CPU, and plain torch if not.
        """
        if self.backend is not None:
            return self.backend
        if self._can_fuse() and x.device.type == "cpu":
            # Importing Numba takes a while, and a GPU never needs it.
            from prospar_lightning._backends.prospar import backend

            return backend
        return portable

    def _routing_at(self, step: int | None, dropout: float) -> routing.StepRouting:
        """Return how training step number `step` departs from the usual choice of each row's experts.

        It leaves out a random share `dropout` of the experts, and may evaluate all experts in place of a
        shortlist.
        """
        if not 0 <= dropout < 1 or (dropout and step is None):
            raise ProSparError(
                f"expert_dropout is {dropout}; it must lie in [0, 1), and needs a step. Give elbo a share "
                "in that range, and the number of the optimiser's step as step=."
            )
        if step is None:
            return routing.ORDINARY
        return routing.StepRouting.at(step, dropout, self.experts.ids, self.num_experts, self.learn_routes)

    def _slots(self, among: Tensor | None) -> int:
        """Return the largest number of experts that are evaluated for one row, which sets its memory.

        `among` lists the experts that every row uses, if they are fixed.
        """
        if among is not None:
            return len(among)
        return min(self.num_experts, max(self.shortlist, self.active_experts))

    def _of_all_experts(self, values: Tensor) -> Tensor:
        """Gather `values`, with a row for each of this process's experts, from all processes as (J, ...)."""
        return self.partition.whole(values, self.num_experts)

    def _warn_if_not_initialized(self) -> None:
        """Warn if the model is used before `initialize` or a loaded state has placed its experts.

        The check is made only once, because reading a tensor makes the host wait for a GPU.
        """
        has_values = not (torch.compiler.is_compiling() or is_transforming() or self.log_noise.is_meta)
        if self._initialization_checked or not has_values:
            return
        self._initialization_checked = True
        if not self.is_initialized:
            warnings.warn(
                "This ProSparGP was not initialized, so all of its experts lie at the origin and it will fit "
                "poorly. Call gp.initialize(x, y) with a sample of the rows first.",
                stacklevel=3,
            )

    def _check_shape(self, x: Tensor) -> None:
        limit_threads_after_fork()
        if x.ndim != 2 or x.shape[1] != self.num_inputs:
            raise ProSparError(f"x has shape {tuple(x.shape)}; it must be (rows, {self.num_inputs}).")

    def _check_rows(self, rows: int, **columns: Tensor | None) -> None:
        for name, values in columns.items():
            if values is not None and values.shape != (rows,):
                raise ProSparError(f"{name} has shape {tuple(values.shape)}; it must be ({rows},).")

    def _checked_sample(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the rows in float64 on the model's device, or raise an error if they are unusable."""
        x, y = (torch.as_tensor(part).to(self.log_noise.device, torch.float64) for part in (x, y))
        self._check_shape(x)
        y = y.squeeze(1) if y.ndim == 2 else y
        self._check_rows(len(x), y=y)
        if not len(x):
            raise ProSparError("x has no rows. Give a sample of the training rows.")
        for name, values in {"x": x, "y": y}.items():
            bad_places = (~values.isfinite()).nonzero()
            if len(bad_places):
                place = bad_places[0].tolist()
                raise ProSparError(
                    f"{name}{place} is {float(values[*place])}, but the rows that initialize the model "
                    "must be finite. Fill it in, or drop that row."
                )
        likelihoods.refuse_impossible(self.likelihood, y, "y[{}]".format)
        return x, y


def _own_correlation(kernel: Kernel, parameters: dict[str, Tensor], squared_distance: Tensor) -> Tensor:
    """Evaluate a user's kernel with these parameters, and spare it distances that are zero or negative."""
    positive = squared_distance.clamp(min=kernels.SMALLEST_SQUARE)
    return torch.func.functional_call(kernel, parameters, (positive,)).to(squared_distance.dtype)
