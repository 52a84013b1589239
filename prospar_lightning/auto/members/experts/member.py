"""A `ProSparGP`, the product of many small sparse GPs (experts), as one model in the blend (a `Member`).

The experts model the residuals of a mean function. That is a linear mean, or a network that also supplies
their input features and scales their output. The automatic fit finds this module through `kinds.py`.
"""

import copy
import logging
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from prospar_lightning.auto.means.linear import LinearMean, MeanOutput
from prospar_lightning.auto.means.network import Network
from prospar_lightning.auto.means.scarcity import bins_for
from prospar_lightning.auto.members.experts.posterior import NETWORK_BLOCK_ROWS, ExpertsPosterior
from prospar_lightning.auto.members.experts.recipes import ExpertsRecipe
from prospar_lightning.auto.members.member import BatchSizes, Loss, Member, ParameterGroup, Task
from prospar_lightning.gp.likelihoods import Likelihood, NoisyLikelihood, StudentT, as_likelihood
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.prospar.model import ProSparGP
from prospar_lightning.optim.budget import Budget
from prospar_lightning.optim.schedules import Stage

log = logging.getLogger(__name__)

# On a smaller table, a network's few experts would never repay compiling the kernels.
FEWEST_FUSED_ROWS = 2500
# Experts are placed on clusters of this many rows. Without a network, four are added for each inducing point.
PLACING_ROWS = 20_000
# A `CoarseMean` has at most this many cells.
COARSE_CELLS = 400
# Its cells hold at least this many rows on average.
ROWS_PER_CELL = 50
# The factor on the network's learning rate for parameters that are not matrices: biases, gains and splines.
VECTOR_RATE = 0.5
# A warm start adds experts if at least this share of the rows is new to them.
MIN_NOVEL_SHARE = 0.02
# Histograms of the length-scales are logged for at most this many inputs.
MAX_HISTOGRAMS = 32
# Under a likelihood other than the Gaussian, a network's residuals cannot be computed. Its experts then start
# at this share of the spread of f.
SHARE_LEFT_BY_NETWORK = 0.2


class ExpertsMember(Member):
    """The model y(x) = trend(x) + amplitude(x) g(features(x)), where g is a product of sparse GP experts.

    g is a `ProSparGP`. A mean function, which is linear or a neural network, gives the trend, the amplitude
    and the features. It is fixed while the experts train, so y is a Gaussian process whenever g is.

    Args:
        categories: For each input, its number of categories, or 0 if it is numeric.
        experts: The arguments of `ProSparGP`.
        network: The arguments of `Network`. Without them, the mean function is a `LinearMean`.
        cells: The number of clusters of rows whose averages a `LinearMean` kriges to bridge regions without
            rows, or 0 for none.
        bins: The number of bins per input in that mean's map of where rows are scarce, or 0 for none.
        output: The column of y to model. The models for several columns share one network, and each takes its
            own output.
        likelihood: The likelihood's name. Under any but the Gaussian, the sum above is the latent function,
            and the amplitude is 1.
    """

    def __init__(
        self,
        categories: list[int],
        experts: dict[str, Any],
        network: dict[str, int] | None = None,
        cells: int = 0,
        bins: int = 0,
        output: int = 0,
        likelihood: str = "gaussian",
    ) -> None:
        super().__init__()
        self.mean = (
            Network(categories, **network, likelihood=likelihood)
            if network
            else LinearMean(categories, cells, bins)
        )
        self.cells = cells
        self.bins = bins
        self.output = output
        self.late_part = "experts" if network else None
        self.likelihood_name = likelihood
        self.gp = self._new_gp(experts)

    def _new_gp(self, sizes: dict[str, Any]) -> ProSparGP:
        """Create an uninitialised `ProSparGP` with the arguments `sizes`, on the mean function's features."""
        # The automatic fit reports quantiles, and so can afford tails that are too heavy to have a variance.
        likelihood = (
            StudentT(least_df=1)
            if self.likelihood_name == "student_t"
            else as_likelihood(self.likelihood_name)
        )
        local_noise = sizes.get("local_noise", False) and isinstance(likelihood, NoisyLikelihood)
        own: dict[str, Any] = {"num_inputs": self.mean.num_features, "local_noise": local_noise}
        return ProSparGP(**sizes | own, likelihood=likelihood)

    @property
    def likelihood(self) -> Likelihood | None:
        return None if self.gp.is_gaussian else self.gp.likelihood

    @property
    def network(self) -> Network | None:
        return self.mean if isinstance(self.mean, Network) else None

    def mean_at(self, x: Tensor) -> MeanOutput:
        """Return the trend, the amplitude and the GP's features that the mean function gives at x (n, d)."""
        return self.mean(x, self.output)

    @torch.no_grad()
    def residuals(self, rows: Observations) -> tuple[Observations, MeanOutput]:
        """Return the rows that the GP is to fit after the mean function is removed, and that mean's output.

        The inputs become the mean's features, and the targets become (y − trend) / amplitude. A trend cannot
        be subtracted from a label or a count, so such targets stay as they are.
        """
        base = self.mean_at(rows.x)
        y = (rows.y - base.trend) / base.amplitude if self.gp.is_gaussian else rows.y
        return rows._replace(x=base.features, y=y, known=rows.known / base.amplitude**2), base

    def loss(self, stage: Stage, step: int, rows: Observations, sizes: BatchSizes) -> Loss:
        """Return the loss per training row on a batch: the negative ELBO of the GP's experts.

        If `stage` says that the neural mean function trains at this step, it is that network's loss instead.
        """
        if self.network and stage.part == "network":
            return self._network_loss(self.network, stage, step, rows, sizes)
        present = None  # each row's weight in the ELBO, or None if all are 1
        if rows.y.ndim > 1:
            # Missing targets are masked, not left out, so that shapes do not depend on values.
            y = rows.y[:, self.output]
            known = rows.known[:, self.output]
            rows = rows._replace(y=y.nan_to_num(), known=known.nan_to_num())
            present = ~y.isnan()
        if rows.weight is not None:
            present = rows.weight if present is None else present * rows.weight
        rows, base = self.residuals(rows)
        # Replicas' shares of a batch may differ by a row, and each row must count the same.
        num_rows = sizes.training_rows * rows.rows / sizes.batch_rows
        elbo = self.gp.elbo(
            rows.x,
            rows.y,
            num_rows,
            known_variance=rows.known if self.gp.is_gaussian else None,
            offset=None if self.gp.is_gaussian else base.trend,
            weights=present,
            step=step,
            expert_dropout=stage.expert_dropout,
        )
        return Loss(
            elbo / -sizes.training_rows,
            lambda: self._elbo_terms(base.amplitude, present, sizes.training_rows),
        )

    @staticmethod
    def _network_loss(
        network: Network, stage: Stage, step: int, rows: Observations, sizes: BatchSizes
    ) -> Loss:
        """Return the network's loss per training row: its loss on the batch, plus its negative log prior."""
        progress = (step - stage.start) / (stage.stop - stage.start) if stage.fresh else 1.0
        prior = network.penalty(progress) / sizes.training_rows
        loss = prior + network.loss(rows) / sizes.batch_rows
        return Loss(loss, lambda: {"network_loss": loss.detach()})

    def _elbo_terms(self, amplitude: Tensor, present: Tensor | None, training_rows: int) -> dict[str, Tensor]:
        """Return the terms of the last step's ELBO for the log, per row and in the target's units.

        `amplitude` (n,) is the factor by which the mean function scales the GP at each row of the batch.
        `present` (n,) holds the rows' weights, which are 0 where the target is missing, or is None if all are
        1.
        """
        terms = self.gp.last_terms
        if terms is None:
            return {}
        each = terms.log_likelihood - amplitude.log()
        weighted = each if present is None else each * present
        likelihood = weighted.mean()
        kl = terms.kl / training_rows
        noise = (terms.noise * amplitude.square()).mean().sqrt() * self.gp.scaling.y_scale
        logged = {"elbo": likelihood - kl, "expected_log_likelihood": likelihood, "kl": kl}
        return logged | {"noise_std": noise} if isinstance(self.gp.likelihood, NoisyLikelihood) else logged

    def parameter_groups(self) -> list[ParameterGroup]:
        """Return the optimiser's parameter groups: one for the GP, and two more for any neural mean function.

        Those two hold the network's weight matrices and its other parameters.
        """
        groups = [ParameterGroup("experts", list(self.gp.parameters()))]
        network = self.network
        if network:
            matrices = network.matrices()
            rest = [p for p in network.parameters(recurse=False) if not any(p is other for other in matrices)]
            # The network's output is unbounded, so one row with a wild input can have an enormous gradient.
            groups.append(ParameterGroup("network", matrices, shared=True, matrices=True, clipped=True))
            groups.append(ParameterGroup("network", rest, VECTOR_RATE, shared=True))
        return groups

    def predictor(self) -> Callable[[Tensor], Moments]:
        """Return a function from inputs (n, d) to the present predictive mean and variances, in float64.

        If the mean function is a network and the GP on top of it is not yet initialised, as in model
        selection, the network predicts with its own mean and variance.
        """
        if self.gp.is_initialized or not self.network:
            return super().predictor()
        network = self.frozen().network
        assert network is not None
        return lambda x: Moments.joined(
            network.own_moments(block, self.output) for block in x.split(NETWORK_BLOCK_ROWS)
        )

    def diagnostics(self, stage: Stage, inputs: list[str]) -> dict[str, Tensor]:
        """Return values for the logger: how evenly the last batch used the experts, and their length-scales.

        The length-scales are named after the `inputs`, and are left out if the experts work on a network's
        features.
        """
        gp = self.gp
        if stage.part != "experts" or gp.last_terms is None:
            return {}
        slots = gp.last_terms.slots
        use = gp.partition.whole(
            slots[slots >= 0].bincount(minlength=len(gp.experts.ids)).float(), gp.num_experts
        )
        # The evenness is 1 if all J experts get equally many rows, and k / J if every row goes to the same k.
        evenness = torch.special.entr(use / use.sum()).sum().exp() / len(use)
        found = {"experts/evenness": evenness, "experts/rows_per_batch": use}
        if self.network:
            # The length-scales lie along the network's features, which mean nothing to the user.
            return found
        lengthscales = gp.lengthscales().log10().T
        named = zip(self.mean.embedding.numeric[:MAX_HISTOGRAMS], lengthscales, strict=False)
        return found | {
            f"log10_lengthscale/{inputs[i]}": values for i, values in named if values.isfinite().all()
        }

    @classmethod
    def start(
        cls,
        recipe: ExpertsRecipe,
        task: Task,
        component: int,
        sibling: Self | None,
        tried: Self | None,
        budget: Budget,
    ) -> Self:
        """Create a model that is ready to train. See `Member.start` for the arguments.

        A linear mean is fitted, and the GP's experts are initialised on its residuals. A neural mean function
        is only initialised, and its experts are placed later, once it has trained. `tried`, the model from
        model selection, is returned instead if it has the same architecture.
        """
        sample = task.sample.component(component)
        every_x = task.rows.rows.x
        categories = task.categories
        cells = min(COARSE_CELLS, sample.rows // ROWS_PER_CELL) if task.holes and recipe.coarse_mean else 0
        bins = bins_for(len(every_x), len(categories)) if cells and not any(categories) else 0
        member = cls.empty(
            categories,
            sibling,
            experts=recipe.experts(),
            network=recipe.network_sizes(len(task.variance_shares)),
            cells=cells,
            bins=bins,
            output=component,
            likelihood=task.likelihood,
        )
        if tried and tried.architecture() == member.architecture():
            if sibling and sibling.network:
                tried.mean = sibling.network  # Another rank may have sent each of them a copy.
            return tried
        member.use_kernels(task.fused, len(every_x))
        if isinstance(member.mean, Network):
            if not sibling:
                member.mean.initialize(task.sample, task.box, task.seed)
            return member
        key = (LinearMean, component, sample.rows, cells, recipe.trend)
        if key not in task.cache:
            member.mean.fit(sample.x, member.gp.likelihood.initial_latent(sample.y), recipe.trend, every_x)
            task.cache[key] = member.mean
        member.mean = copy.deepcopy(task.cache[key])
        placing_rows = PLACING_ROWS + 4 * recipe.num_experts * recipe.num_inducing
        rows, _ = member.residuals(sample.pick(slice(placing_rows)))
        member.gp.initialize(rows.x, rows.y, seed=task.seed, reach=recipe.reach)
        return member

    @torch.no_grad()
    def state_with_new_late_part(self, sample: Observations, seed: int) -> dict[str, Tensor]:
        """Return a whole `state_dict` in which the GP's experts are initialised anew, on top of the network.

        The experts take features of the neural mean function as inputs, so they must be placed again after it
        has trained. `sample` has the training rows on which to place them.
        """
        # The memo makes the copy take a new GP in place of a copy of the old one.
        fresh = copy.deepcopy(self, {id(self.gp): self._new_gp(self.gp.architecture())})
        fresh.cpu().to(self.gp.log_noise.dtype)
        assert fresh.network is not None
        fresh.network.choose_features(sample.x[:PLACING_ROWS])
        rows, _ = fresh.residuals(sample.component(self.output).pick(slice(PLACING_ROWS)))
        fresh.gp.initialize(rows.x, rows.y, seed=seed, relevance=fresh.network.relevance())
        if not fresh.gp.is_gaussian:
            fresh.gp.scaling.y_shift.zero_()
            fresh.gp.scaling.y_scale.mul_(SHARE_LEFT_BY_NETWORK)
        return fresh.state_dict()

    @torch.no_grad()
    def warm_started(self, task: Task, component: int, old_box: Tensor, budget: Budget) -> Self:
        """Prepare this model, in place, for further training on the larger table in `task`, and return it.

        Experts (local sparse GPs) are added at the rows that the model predicts badly, or that lie outside
        `old_box` (2, d), the range of the earlier inputs. A model with a neural mean function gets no new
        experts. Only the network's input range, and the linear trend that it follows beyond that range, are
        updated.
        """
        if self.network:
            self.network.cover(task.sample, task.box)
            return self
        sample = task.sample.component(component)
        low, high = old_box
        gp = self.gp
        rows, _ = self.residuals(sample)
        novel = ((sample.x < low) | (sample.x > high)).any(dim=1)
        if gp.is_gaussian:
            mean, variance = gp(rows.x)
            variance = variance + rows.known
            # A row is also new if it is over 4 standard deviations off, or if its variance is unusually high.
            novel |= (rows.y - mean).square() > 16 * variance
            novel |= variance > 100 * variance.quantile(0.1).clamp(min=1e-3 * rows.y.var())
        share = float(novel.double().mean())
        if share < MIN_NOVEL_SHARE:
            return self
        # New rows get as many experts per row as the others have. That is limited to three times the present
        # experts, and to one expert for ten new rows.
        count = math.ceil(min(gp.num_experts * min(3, share / max(1 - share, 1e-9)), int(novel.sum()) / 10))
        added = gp.new_experts(count).to(gp.log_noise.dtype)
        added.place(gp.scaling.inputs(rows.x[novel]), count, 1.0, torch.Generator().manual_seed(task.seed))
        # The new experts have learned nothing yet, so they start as noisy as a new model does.
        if added.log_noise is not None:
            added.log_noise.fill_(max(0.0, math.log(0.01) - float(gp.log_noise)))
        gp.experts.append(added)
        gp.num_experts += count
        log.info(f"{share:.0%} of the rows are new to the model; adding {count} experts for them.")
        return self

    def architecture(self) -> dict[str, Any]:
        """Return the model's kind, "experts", and the constructor's arguments, as values for a checkpoint."""
        return {
            "kind": "experts",
            "experts": self.gp.architecture(),
            "network": self.network and self.network.sizes(),
            "cells": self.cells,
            "bins": self.bins,
            "output": self.output,
            "likelihood": self.likelihood_name,
        }

    @classmethod
    def empty(cls, categories: list[int], sibling: Self | None, **sizes: Any) -> Self:
        member = cls(categories, **sizes)
        if sibling and sibling.network:
            member.mean = sibling.network
        return member

    def summary(self) -> str:
        gp = self.gp
        network = self.network
        experts = f"{gp.num_experts:,} expert(s) of {gp.num_inducing} points"
        if network:
            return f"{experts}, on {network.heads} network(s) of {network.depth} × {network.width}"
        return f"{experts}, {min(gp.active_experts, gp.num_experts)} per row, {gp.kernel.name} kernel"

    def use_kernels(self, allowed: bool, rows: int) -> None:
        self.gp.fused = allowed and (self.network is None or rows >= FEWEST_FUSED_ROWS)

    @torch.no_grad()
    def posterior(self) -> ExpertsPosterior:
        return ExpertsPosterior(self.gp, self.mean, self.output, self.gp.factors())


MEMBER = ExpertsMember
