"""Kriging from the nearest training rows, as one model in the blend (a `Member`).

The model stores the training rows in the search trees of an `Index`. Its *experts* are sets of local
variogram parameters that sit at some of those rows, and are trained on leave-one-out predictions. The
automatic fit finds this module through `kinds.py`.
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
from prospar_lightning.gp.tensors import send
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

    The model trains by leaving out each distinct input in turn. With only a few, it learns those inputs, and
    little about its error at new ones.
    """
    places = len(distinct_rows(x.numpy()))
    if places < FEWEST_EXPERTS:
        log.warning(
            f"The rows lie at only {places} distinct places, so the error bars of 'nearest' cannot be "
            "trusted between those places. Leave out --model.recipe, or choose 'exact'."
        )


class NearestMember(Member):
    """A model in the blend that kriges from the stored training rows nearest to each query point.

    Its variogram varies in space: each *expert* is a set of variogram parameters that sits at one stored row.
    The rows are stored in *levels*, which are random subsets of rising density, so that a few neighbours from
    each level reach both near and far.

    Args:
        categories: For each input, its number of categories, or 0 if it is numeric.
        index: The other arguments of `Index`, which holds the rows in search trees.
        experts: The number of experts to make room for.
        neighbours: How many neighbours to find in each level of the index, counting the one that marks its
            edge.
        output: The column of y to model: a target, or a principal component of many targets.
        replicate_share: The share of the training predictions that leave out only the row itself, and keep
            its replicates.
        far_lengths: The two distances over which predictions far from all rows revert to the target's overall
            distribution (see `FarField`). They are stored, so that opening a large model need not read rows
            from all over it.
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
        """Return those of the predictions at held-out rows to which this model's error bars are fitted.

        Predictions for patches that were held out to imitate holes in the inputs are dropped. Training
        simulates holes of its own, so the error bars need no correction from those. The result also says
        whether the noise was learned from replicates, in which case calibration must keep it.
        """
        found = on_held_out_rows._replace(noise_is_measured=self.gp.replicate_share > MOSTLY_REPLICATES)
        return found._replace(groups=None) if found.in_holes else found

    def gap_variances(self, x: Tensor, support: Support, target_variance: Tensor) -> Tensor | None:
        """Return the variances by which to widen the error bars at inputs that no training row can test.

        They apply between the values of a stepped input (a number with only a few distinct values), and at
        unseen categories or missing inputs. See `Member.gap_variances` for the arguments. A stepped input
        gets zero unless its steps are much wider than the spacing of the rows, because leave-one-out training
        has already tested the model across smaller steps.
        """
        variances = super().gap_variances(x, support, target_variance)
        assert variances is not None
        rows, inputs = x.shape
        coarse = 1 + support.levels.diff().count_nonzero(1).cpu() < rows ** (1 / inputs) / 2
        variances[: len(coarse)] *= coarse
        return variances

    def query(self) -> Query:
        """Return the settings of the neighbour search: its target, numbers of neighbours and units."""
        return Query(self.output, self.neighbours, float(self.gp.units.spacing), float(self.gp.units.unit))

    def _leave_one_out(self) -> LeaveOneOut:
        return LeaveOneOut(self.index, self.query(), self.gp.replicate_share, self.gp.common.dtype)

    def loss(self, stage: Stage, step: int, rows: Observations, sizes: BatchSizes) -> Loss:
        """Return the loss of predicting each row of a batch from its neighbours among the other stored rows.

        The `rows` are on the CPU, where the neighbours are found. The search uses the distance metric from
        the start of the previous step, so it can run while the GPU is still busy with that step. The CPU then
        waits once, to read the metric for the next search.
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
        """Return the state to copy or pickle, without the neighbour search, which refers to all rows."""
        return super().__getstate__() | {"_search": None}

    def _scores_at_start(self, rows: Observations, step: int) -> tuple[Tensor, Tensor]:
        """Return each row's leave-one-out loss and CRPS, both (n,), for use before the main training.

        The `rows` are on the CPU. Unlike in the main training, no hole is simulated around a row, and no loss
        is weighted by the predicted standard deviation.
        """
        parameters = self.gp.in_use()
        left_out = self._leave_one_out()(rows, parameters.log_metrics(), step, hole_share=0.0)
        return self._scores(parameters, parameters.experts.mean(0), left_out, beta=0.0)

    def _scores(
        self, parameters: Parameters, mean_expert: Tensor, left_out: LeftOut, beta: float
    ) -> tuple[Tensor, Tensor]:
        """Return each row's loss and CRPS, both (n,), when it is kriged from its neighbours in `left_out`.

        This is leave-one-out training, as in Muyskens et al. (2021). The loss is the CRPS plus a little of
        the interval score, in units of the row's predicted standard deviation. It is then weighted by the
        power `beta` of that standard deviation. `mean_expert` is the mean of all local variogram parameters,
        which takes the gradient of the rows that are predicted from within a simulated hole.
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

        With few inputs, the global part of the metric in which neighbours are found is held fixed. It trains
        only if `starting`, which is true in the brief fit that comes before the main training.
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
        """Return a model that stores the rows and is ready to train. See `Member.start` for the arguments.

        The global variogram and distance metric are first fitted on a part of the rows, unless `tried`, the
        model from model selection, has them already. The search trees over all rows are then built in that
        metric.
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
        """Create a model for the target `component`, and fit its global variogram and distance metric.

        The fit finds neighbours among the rows that `sibling`, the model for an earlier target, has stored.
        Without a sibling it stores a part of the rows for the purpose.
        """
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
        """Return the median fraction of the leave-one-out predictive variance that is noise, over a sample.

        If it is high, the model is given more neighbours to average over.
        """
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
        """Measure and keep the two distances that govern predictions far from all training rows.

        They are the radius beyond which a query point counts as far, and the target's correlation range. Over
        those, the prediction reverts to the target's overall distribution. See `FarField`.
        """
        self.far_lengths = measure_far_lengths(self.index, self.query(), self.gp.in_use())

    def index_rows(self, task: Task, budget: Budget) -> None:
        """Store the task's rows in the trees of the neighbour search, built in the learned distance metrics.

        Validation rows that the user set aside are not stored.
        """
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
        """Measure the scales of the data on a sample, such as the rows' spacing and the usual error.

        The model's parameters are expressed in those `Units`. This method also makes room for one expert (a
        set of local variogram parameters) at each row of the index's sparsest level, and resets all experts
        to the global parameters.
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
        """Briefly train the global parameters on leave-one-out predictions for rows of the `sample`.

        They are the variogram, the distance metrics and the correcting network, without the local offsets
        from them. This comes before the main training, so that the search trees can be built in a good
        metric.
        """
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
        """Prepare this model, in place, for further training on the larger table in `task`, and return it.

        The search trees are built anew. Each new expert (a set of local variogram parameters) starts from the
        old model's variogram at its location.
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
        """Return the model's kind, "nearest", and the constructor's arguments, as values for a checkpoint."""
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
