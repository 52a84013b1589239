"""The implementation of `Member`, the interface of one model in the blend, for kriging from nearby rows.

The member stores the training rows in an `Index`. Its *experts* are sets of variogram parameters that sit at
some of those rows, and are trained on leave-one-out predictions. The automatic fit finds this module through
`kinds.py`.
"""

import copy
import logging
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.auto.calibration.fitting import LEVEL
from prospar_lightning.auto.calibration.held_out import OutOfSample
from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.members.member import BatchSizes, Loss, Member, ParameterGroup, Task
from prospar_lightning.auto.members.nearest.leave_one_out import LeaveOneOut, LeftOut
from prospar_lightning.auto.members.nearest.posterior import (
    NearestPosterior,
    kriging_for,
    measure_far_lengths,
)
from prospar_lightning.auto.members.nearest.recipes import (
    FEW_INPUTS,
    FEWEST_EXPERTS,
    NearestRecipe,
    level_shares,
    level_sizes,
)
from prospar_lightning.gp.embedding import Embedding
from prospar_lightning.gp.nearest import tiles
from prospar_lightning.gp.nearest.far_field import FarField
from prospar_lightning.gp.nearest.halo import experts_for
from prospar_lightning.gp.nearest.index import Index, Neighbours, Query, Searcher
from prospar_lightning.gp.nearest.layout import LEAF, LEAST_COUNT, MAX_NEIGHBOURS
from prospar_lightning.gp.nearest.model import (
    FAMILY,
    HIDDEN,
    NearestGP,
    Parameters,
    SimulatedHoles,
    predicted,
    search_metrics,
)
from prospar_lightning.gp.nearest.replicates import MOSTLY_REPLICATES, share_at_known_places
from prospar_lightning.gp.observations import Observations, Split
from prospar_lightning.gp.predictive import normal_crps, normal_quantile
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.gp.waiting import send
from prospar_lightning.hashing import distinct_rows
from prospar_lightning.optim.budget import Budget
from prospar_lightning.optim.schedules import Stage
from prospar_lightning.optim.soap import Soap

log = logging.getLogger(__name__)

# The factor on the learning rate for each expert's offsets from the common parameters.
LOCAL_RATE = 0.2
# The factor on the learning rate for the network that corrects the predictions.
NETWORK_RATE = 0.15
# The factor on the learning rate for the common metric in which neighbours are found.
METRIC_RATE = 0.5
# With fewer stored points than this, the network learns more slowly. On 250 rows, its full rate gave 1.7
# times the RMSE.
POINTS_FOR_FULL_RATE = 4096
# With few inputs, the common log metric is shrunk toward zero by this much after `fit_common`, and then held
# fixed, since there are neighbours enough for all directions. Its gradient is blind to rows that were not
# found, and would flatten the neighbourhood until no expert could learn from another direction.
METRIC_SHRINKAGE = 1.5
# `fit_common` takes this many steps. It comes first, so that the index's tiles can be cut in its metric.
START_STEPS = 80
# The batch size of `fit_common`.
START_ROWS = 512
# The peak learning rate of `fit_common`.
START_RATE = 0.15
# The share of the sample that is indexed for `fit_common`.
START_SHARE = 0.25
# The units and the share of noise are measured on this many rows.
PROBES = 2000
# If this share of the variance is noise, more neighbours average it out. On a smooth field with noise, that
# lowered the error of f by 12%, and that of its differences over short distances by a third.
MOSTLY_NOISE = 2 / 3
# This share of the training rows is predicted from within a simulated hole.
IN_HOLES = 0.1
# A row in a simulated hole has this weight in the loss.
HOLE_WEIGHT = 0.3
# Any other row is weighted by this power of its standard deviation. At 1, the loss would be the plain CRPS.
BETA = 0.75
# The weight of the 95% interval's score beside the CRPS, which alone would neglect heavy tails.
INTERVAL_WEIGHT = 0.05
# That weight is higher in holes, since no held-out rows will correct the error bars there.
INTERVAL_WEIGHT_IN_HOLES = 0.5


def _warn_of_few_places(x: Tensor) -> None:
    """Warn if the training inputs x (n, d) have too few distinct rows for the error bars to be trusted.

    Leaving out each of a few places in turn teaches the model those places, and little about new ones.
    """
    places = len(distinct_rows(x.numpy()))
    if places < FEWEST_EXPERTS:
        log.warning(
            f"The rows lie at only {places} distinct places, so the error bars of 'nearest' cannot be "
            "trusted between those places. Leave out --model.recipe, or choose 'exact'."
        )


class NearestMember(Member):
    """A member that kriges from the stored rows nearest to each query point.

    Args:
        categories: For each input, its number of categories, or 0 if it is numeric.
        index: The other arguments of `Index`.
        experts: The number of experts to make room for.
        neighbours: How many neighbours to find in each level of the index, counting the one that marks its
            edge.
        output: The component of the targets to model.
        replicate_share: The share of the training predictions that leave out only the row itself, and keep
            its replicates.
        far_lengths: The radius and the range of the `FarField`. They are stored, so that opening a large
            model need not read rows from all over it.
        hidden: The width of the network that corrects the predictions.
    """

    takes_host_rows = True

    def __init__(
        self,
        categories: list[int],
        index: dict[str, Any],
        experts: int,
        neighbours: list[int],
        output: int,
        replicate_share: float = 0.0,
        far_lengths: list[float] | None = None,
        hidden: int = HIDDEN,
    ) -> None:
        super().__init__()
        self.far_lengths = far_lengths or []
        self._search: LeaveOneOut | None = None  # for the present stage of training
        self._log_metrics: dict[int, Tensor] = {}  # those with which the latest steps began, by step
        self.indexed_rows = 0  # the size of the table that `index_rows` last stored
        self.index = Index(categories, **index)
        self.gp = NearestGP(self.index.inputs, experts, replicate_share, hidden)
        self.neighbours = list(neighbours)
        self.output = output
        self.fused = True

    def out_of_sample(self, on_held_out_rows: OutOfSample) -> OutOfSample:
        """Return the held-out predictions to which the error bars are fitted, less any that imitate holes.

        Training simulates holes of its own, so the error bars need no correction from held-out patches.
        """
        found = on_held_out_rows._replace(noise_is_measured=self.gp.replicate_share > MOSTLY_REPLICATES)
        return found._replace(groups=None) if found.in_holes else found

    def gap_variances(self, x: Tensor, support: Support, target_variance: Tensor) -> Tensor | None:
        """Return `Member.gap_variances`, with zero for each stepped input whose values lie close together.

        Leave-one-out training has already tested the member across the steps of an input, unless they are
        much wider than the spacing of the rows.
        """
        variances = super().gap_variances(x, support, target_variance)
        assert variances is not None
        rows, inputs = x.shape
        coarse = 1 + support.levels.diff().count_nonzero(1).cpu() < rows ** (1 / inputs) / 2
        variances[: len(coarse)] *= coarse
        return variances

    def query(self) -> Query:
        """Return the settings with which this member searches the index."""
        return Query(self.output, self.neighbours, float(self.gp.units.spacing), float(self.gp.units.unit))

    def _leave_one_out(self) -> LeaveOneOut:
        return LeaveOneOut(self.index, self.query(), self.gp.replicate_share, self.gp.common.dtype)

    def loss(self, stage: Stage, step: int, rows: Observations, sizes: BatchSizes) -> Loss:
        """Return the loss of predicting each row from the others. The `rows` are on the host.

        The neighbours are found in the metric that the step before began with. The host can therefore search
        while the device is still busy with that step. It then waits once, to read the metric for the next.
        """
        if step == stage.start or self._search is None:
            self._search = self._leave_one_out()
        if step == stage.start or step - 1 not in self._log_metrics:
            self._log_metrics = {step - 1: self.gp.in_use().log_metrics().cpu()}
        earlier = self._log_metrics[step - 1].to(self.gp.common.dtype)
        own = self._search.rows_of(self.gp.partition, rows).component(self.output)
        left_out = self._search(own, earlier, step, IN_HOLES)

        # The experts sit at the neighbours from the first level, whose places are all that the loss needs.
        local = experts_for(self.gp, left_out.neighbours.places[:, : self.neighbours[0]])
        self._log_metrics = {step - 1: earlier, step: local.log_metrics}
        device = self.gp.common.device
        searched_in = torch.cat([earlier[:1], earlier[1:].index_select(0, local.numbers)])
        parameters = local.parameters.with_log_metrics(send(searched_in, device))
        left_out = left_out._replace(neighbours=left_out.neighbours._replace(places=local.positions))

        each, crps = self._scores(parameters, local.mean, left_out.sent_to(device), BETA)
        share = each.sum() / sizes.batch_rows + self.gp.penalty() / sizes.training_rows
        return Loss(self.gp.partition.part_of_loss(share), lambda: {"crps": crps.detach().mean()})

    def training_state(self) -> dict[str, Any]:
        return {"log_metrics": dict(self._log_metrics)}

    def load_training_state(self, state: dict[str, Any]) -> None:
        self._log_metrics = dict(state["log_metrics"])

    def __getstate__(self) -> dict[str, Any]:
        """Leave the search out of a copy, since it refers to all the stored rows."""
        return super().__getstate__() | {"_search": None}

    def _scores_at_start(self, rows: Observations, step: int) -> tuple[Tensor, Tensor]:
        """Return the `_scores` of rows on the host, without simulated holes and with β = 0."""
        parameters = self.gp.in_use()
        left_out = self._leave_one_out()(rows, parameters.log_metrics(), step, hole_share=0.0)
        return self._scores(parameters, parameters.experts.mean(0), left_out, beta=0.0)

    def _scores(
        self, parameters: Parameters, mean_expert: Tensor, left_out: LeftOut, beta: float
    ) -> tuple[Tensor, Tensor]:
        """Return each row's loss and CRPS, both (n,), when the others predict it (Muyskens et al. 2021).

        The loss is the CRPS plus a little of the interval score, in units of the row's predicted standard
        deviation. It is then weighted by the power `beta` of that standard deviation.
        """
        rows, neighbours, in_hole = left_out
        krige = kriging_for(rows.x, self.fused, training=True)
        holes = SimulatedHoles(in_hole, mean_expert)
        moments = predicted(parameters, neighbours, self.neighbours, krige, holes)
        std = (moments.variance + rows.known).sqrt()
        crps = normal_crps(rows.y - moments.mean, std)
        # As in β-NLL (Seitzer et al. 2022): a few rough places would otherwise make up most of the gradient.
        weights = (std.detach() / self.gp.units.error) ** beta
        # With few rows or many inputs, a hole may swallow them all, and leave nothing to learn.
        has_rows = neighbours.rows[:, :, self.index.inputs + 1].amax(1) >= LEAST_COUNT
        weights = torch.where(in_hole, HOLE_WEIGHT, weights) * has_rows
        weights = weights if rows.weight is None else weights * rows.weight
        # Half the interval score (Gneiting and Raftery 2007).
        half_width = normal_quantile(LEVEL) * std
        interval = half_width + ((rows.y - moments.mean.detach()).abs() - half_width).relu() / (1 - LEVEL)
        interval = interval * torch.where(in_hole, INTERVAL_WEIGHT_IN_HOLES, INTERVAL_WEIGHT)
        return weights * (crps + interval) / std.detach(), crps

    def parameter_groups(self, starting: bool = False) -> list[ParameterGroup]:
        """Return the parameters in groups with their own learning rates.

        With few inputs the common metric is held fixed, except in `fit_common`, which passes `starting`.
        """
        gp = self.gp
        metric_is_fixed = self.index.inputs <= FEW_INPUTS and not starting
        stored_points = self.index.sizes()["leaves"] * LEAF
        network_rate = NETWORK_RATE * min(1, stored_points / POINTS_FOR_FULL_RATE) ** 0.5
        return [
            ParameterGroup("nearest", [gp.common, gp.first_log_metric]),
            ParameterGroup("nearest", [gp.log_metric], 0.0 if metric_is_fixed else METRIC_RATE),
            ParameterGroup("nearest", list(gp.experts), LOCAL_RATE),
            ParameterGroup("nearest", list(gp.biases), network_rate),
            ParameterGroup("nearest", list(gp.matrices), network_rate, matrices=True),
        ]

    @classmethod
    def start(
        cls,
        recipe: NearestRecipe,
        task: Task,
        component: int,
        sibling: Self | None,
        tried: Self | None,
        budget: Budget,
    ) -> Self:
        """Return a member that stores the rows and is ready to train. See `Member.start` for the arguments.

        The common parameters are first fitted on a part of the sample, unless `tried` has them already. All
        rows to be stored are then indexed in the metric that was found.
        """
        member = tried or cls._with_common_parameters(task, component, sibling, budget)
        stored = task if recipe.sample_share is None else task.on_sample(recipe.sample_share)
        if sibling:
            member.index = sibling.index
        elif member.indexed_rows != stored.total_rows:
            member.index_rows(stored, budget)
        member.measure_units(task.sample.component(component))
        member.measure_far_lengths()
        return member

    @classmethod
    def _with_common_parameters(
        cls, task: Task, component: int, sibling: Self | None, budget: Budget
    ) -> Self:
        """Return a new member whose common parameters are fitted, on a sibling's index or a small one."""
        known = bool(task.rows.rows.known.nan_to_num().any())
        neighbours = level_sizes(task.total_rows, Embedding(task.categories).width, task.holes)
        sizes = {"levels": len(neighbours), "components": len(task.variance_shares), "known": known}
        member = cls.empty(
            task.categories, sibling, index=sizes, experts=1, neighbours=neighbours, output=component
        )
        member.use_kernels(task.fused, task.total_rows)
        member.gp.initialize(task.seed)
        if not sibling:
            _warn_of_few_places(task.rows.rows.x)
            member.index.embedding.fit(task.sample.x, task.sample.y)
            member.index.scaling = Scaling.of_inputs(member.index.embedding(task.sample.x))
            member.index_rows(task.on_sample(START_SHARE), budget)
            member.indexed_rows = 0  # They must be indexed again, in the metric that is fitted next.
        sample = task.sample.component(component)
        member.gp.replicate_share = share_at_known_places(sample.x.numpy())
        member.measure_units(sample)
        member.fit_common(sample, task.seed)
        if member.share_of_noise(sample) > MOSTLY_NOISE:
            member.neighbours[-1] = MAX_NEIGHBOURS
        return member

    @torch.no_grad()
    def share_of_noise(self, sample: Observations) -> float:
        """Return the share of a typical row's variance that is noise, when the others predict it."""
        probes = sample.pick(slice(PROBES))
        x = self.index.standardized(probes.x).numpy()
        parameters = self.gp.in_use()
        found = Searcher(self.index, self.query())(
            x, search_metrics(parameters), np.zeros(len(x)), np.float32
        )
        neighbours = Neighbours._make(map(torch.from_numpy, found))
        moments = predicted(parameters, neighbours, self.neighbours, kriging_for(probes.x, self.fused))
        return float(((moments.noise + probes.known) / (moments.variance + probes.known)).median())

    def measure_far_lengths(self) -> None:
        """Measure and keep the radius and the range of the `FarField`, which takes over far from the rows."""
        self.far_lengths = measure_far_lengths(self.index, self.query(), self.gp.in_use())

    def index_rows(self, task: Task, budget: Budget) -> None:
        """Fill the index with all rows of the task that may be stored, arranged in the present metrics."""
        index = self.index
        sample = index.standardized(task.sample.x[: tiles.SAMPLE_ROWS]).numpy()
        points = task.total_rows * len(distinct_rows(sample)) / len(sample)
        first_log_metric, expert_log_metrics = search_metrics(self.gp.in_use())
        shares = level_shares(round(points), index.inputs, len(self.neighbours), task.effort)
        scales = [np.exp(first_log_metric)] + [np.exp(expert_log_metrics.mean(0))] * (len(shares) - 1)
        budget = budget.share(1, f"Indexing {task.total_rows:,} rows")
        with task.store() as store:
            tiles.build(index, task.storable_blocks(), task.total_rows, sample, shares, scales, store, budget)
        self.indexed_rows = task.total_rows

    @torch.no_grad()
    def measure_units(self, sample: Observations) -> None:
        """Measure the GP's `Units` on a sample of the rows, and make room for the index's experts.

        The experts' offsets from the common parameters are reset to zero.
        """
        self.gp.resize(int(self.index.ends[0]) * LEAF)
        units = self.gp.units
        scaling = Scaling(1)
        probes = sample.pick(slice(PROBES))
        scaling.fit(sample.x[:, :1], sample.y)
        x = self.index.standardized(probes.x).numpy()
        query = Query(self.output, self.neighbours, 1.0, 1.0)
        rows, _, nearest = Searcher(self.index, query)(x, search_metrics(self.gp.in_use()), np.zeros(len(x)))
        # The spacing is the median distance to the fourth nearest neighbour in the densest level.
        apart = np.linalg.norm(rows[:, 3 - self.neighbours[-1], : x.shape[1]], axis=1)
        units.spacing.fill_(min(np.median(apart), x.shape[1] ** 0.5))
        difference = (probes.y - torch.from_numpy(nearest)).square().mean().sqrt()
        units.unit.copy_(difference.clamp(1e-4 * scaling.y_scale, 2 * scaling.y_scale))
        units.y_shift.copy_(scaling.y_shift)
        units.y_scale.copy_(scaling.y_scale)
        # The usual error sets a floor on the variance, so it must be zero while it is being measured.
        units.error.zero_()
        _, crps = self._scores_at_start(probes, 0)
        units.error.copy_(crps.mean())

    @torch.enable_grad()
    def fit_common(self, sample: Observations, seed: int) -> None:
        """Briefly train the parameters that all experts have in common, on batches from the `sample`."""
        groups = self.parameter_groups(starting=True)
        generator = torch.Generator().manual_seed(seed)
        groups = [group for group in groups if group.parameters[0] is not self.gp.experts[0]]
        optimizer = Soap([{"params": group.parameters} for group in groups], self.gp.matrices)
        stage = Stage("", "", 0, START_STEPS, START_RATE)
        for step in range(START_STEPS):
            for settings, group in zip(optimizer.param_groups, groups, strict=True):
                settings["lr"] = group.rate * stage.rate_at(step)
            chosen = torch.randint(sample.rows, (min(START_ROWS, sample.rows),), generator=generator)
            losses, _ = self._scores_at_start(sample.pick(chosen), step)
            losses.mean().backward()
            optimizer.step()
            self.gp.zero_grad()
        if self.index.inputs <= FEW_INPUTS:
            logs = self.gp.log_metric.detach()
            logs.copy_(torch.nn.functional.softshrink(logs - logs.mean(), METRIC_SHRINKAGE))

    @torch.no_grad()
    def warm_started(self, task: Task, component: int, old_box: Tensor, budget: Budget) -> Self:
        """Prepare this member, in place, for further training on a larger table, and return it.

        The rows are indexed anew, and each new expert takes over the old model's variogram at its place.
        """
        old_searcher = Searcher(self.index, self.query())
        parameters = self.gp.in_use()
        # The members for all components share one index, which the first of them rebuilds.
        if Index in task.cache:
            self.index = task.cache[Index]
        else:
            self.index = task.cache[Index] = copy.deepcopy(self.index)
            self.index_rows(task, budget)
        self.gp.replicate_share = share_at_known_places(task.sample.component(component).x.numpy())
        places = self.index.points(torch.arange(int(self.index.ends[0]) * LEAF))
        rows, found, centre = map(torch.from_numpy, old_searcher(places.numpy(), search_metrics(parameters)))
        inherited = parameters.mixed_at(
            Neighbours(rows.to(parameters.log_metric.dtype), found, centre), self.neighbours
        )
        self.gp.resize(len(places))
        common = torch.cat([self.gp.common, self.gp.log_metric])
        self.gp.experts[-1].flatten(0, 2)[: len(places)] = inherited - common
        self.measure_far_lengths()
        return self

    def architecture(self) -> dict[str, Any]:
        """Return the member's `kind` and the constructor's arguments, as plain values for a checkpoint."""
        sizes = {"index": self.index.sizes(), "experts": self.gp.num_experts * FAMILY**2}
        settings = {
            "neighbours": self.neighbours,
            "replicate_share": self.gp.replicate_share,
            "far_lengths": self.far_lengths,
            "hidden": self.gp.hidden,
        }
        return {"kind": "nearest", **sizes, **settings, "output": self.output}

    @classmethod
    def empty(cls, categories: list[int], sibling: Self | None, **sizes: Any) -> Self:
        member = cls(categories, **sizes)
        if sibling:
            member.index = sibling.index
        return member

    def summary(self) -> str:
        experts = int(self.index.ends[0]) * LEAF
        neighbours = sum(self.neighbours) - len(self.neighbours)
        return f"about {experts:,} experts, each on the {neighbours} rows nearest to a query point"

    def use_kernels(self, allowed: bool, rows: int) -> None:
        self.fused = allowed

    def admit(self, split: Split) -> None:
        self.index.admitted.fill_(split)
        self._search = None

    def stores(self, split: Split) -> bool:
        return int(self.index.stored) >= split

    @torch.no_grad()
    def posterior(self) -> NearestPosterior:
        parameters = self.gp.in_use()
        far_field = FarField(parameters.y_shift, parameters.y_scale**2, *self.far_lengths)
        return NearestPosterior(
            self.index, self.gp.partition, self.fused, parameters, self.query(), far_field
        )


MEMBER = NearestMember
