"""Building the model that the automatic fit will train, once the table has been prepared.

`automatic_fit` or `plan_warm` creates a `Plan`, and adds members (the models to be blended) to it.
`Plan.finish` then returns the model with its description and its training schedule.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import torch

from prospar_lightning.auto.blend.blend import Mixing
from prospar_lightning.auto.blend.outputs import Model, member_name
from prospar_lightning.auto.calibration.calibrator import Calibrator
from prospar_lightning.auto.calibration.curves import left_out_curves
from prospar_lightning.auto.calibration.finding_support import feature_box, fitted_support, input_ranges
from prospar_lightning.auto.calibration.scores import (
    ALL_TARGETS,
    LEFT_OUT_ROWS,
    ScoreKeeper,
    component_label,
)
from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.description import Baseline, Description
from prospar_lightning.auto.holdout.choosing import how_it_is_cross_validated, what_is_held_out
from prospar_lightning.auto.holdout.rows import all_rows, split_rows
from prospar_lightning.auto.members.exact.recipes import MAX_POINTS
from prospar_lightning.auto.members.exact.shared import shared_components
from prospar_lightning.auto.members.member import Task
from prospar_lightning.auto.members.recipe import Sizing
from prospar_lightning.auto.options import ModelOptions
from prospar_lightning.auto.pattern import run_pattern
from prospar_lightning.auto.schedule import Entry, first_round
from prospar_lightning.auto.stored import Stored
from prospar_lightning.auto.table import Table
from prospar_lightning.auto.transforms.basis import Basis
from prospar_lightning.checkpoint.tiles import DiskStore
from prospar_lightning.data.holdout import Groups, Holdout, Patches
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.bulk import Store
from prospar_lightning.gp.observations import Observations, Split
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.hashing import row_hashes
from prospar_lightning.optim.budget import UNLIMITED, Budget
from prospar_lightning.team import ALONE, Team

log = logging.getLogger(__name__)

# The linear baselines are fitted to at most this many values of the targets (rows times targets).
BASELINE_CELLS = 2**23
# Under a time limit, the exact GP for the further components of many targets gets this share of the time.
SHARED_TIME_SHARE = 0.1


@dataclass(frozen=True, kw_only=True)
class Run:
    """The limits, devices and settings that the Trainer and the data module give a fit."""

    seed: int = 0
    batch_size: int | None = None  # the batch size that the user gave, if any
    # Given a batch size, this function returns the Trainer's limit on the steps, or None if it has none.
    step_limit: Callable[[int], int | None] = lambda batch_size: None  # noqa: E731
    budget: Budget = UNLIMITED  # the time until training must end
    reserved_seconds: float = 0.0  # the time between the end of training and the user's time limit
    team: Team = ALONE  # the ranks that share the work of planning
    partitions: int = 1  # the number of devices among which the experts are divided
    device: str = "cpu"
    tiles: Path | None = None  # the folder for stored rows that do not fit in memory
    # Whether the user gave validation rows, which then stand for the predictions to come.
    own_validation: bool = False
    # Whether the user set the validation rows aside, so that not even an exact GP may learn them.
    keep_validation_out: bool = False


class Plan:
    """A model under construction, with the transformed rows from which its members are initialised.

    A member is one model in the blend, and a component is what a blend predicts: a target, or a principal
    component of many targets. Callers add members to `model`, list those that need training in `entries`, and
    then call `finish`.

    Args:
        table: The rows and their transforms.
        holdout: The rules that say which rows are held out.
        options: The user's options.
        run: The Trainer's limits and devices.
        basis: The map from the targets to their components. It is fitted unless a warm start passes it.

    Attributes:
        as_read: The rows in memory, with a column of y for each target on its warped scale.
        found: The same rows, with a column of y for each component.
        box: The range (2, features) of the training rows' features.
        rows: About how many training rows the whole table has, not counting copies.
        task: All that a member needs in order to be initialised.
    """

    def __init__(
        self, table: Table, holdout: Holdout, options: ModelOptions, run: Run, basis: Basis | None = None
    ) -> None:
        self.data = data = table.data
        self.transforms = transforms = table.transforms
        self.wrong = table.wrong
        self.holdout = holdout
        self.options = options
        self.run = run
        columns = data.columns
        categories = transforms.inputs.categories
        self.as_read = as_read = split_rows(data, holdout, transforms)
        _require_values(as_read.learned(groups_joined=False), columns.targets)
        self.baselines = (
            _linear_fits(as_read.learned(groups_joined=True), categories) if transforms.is_gaussian else []
        )
        self.basis = basis or Basis.fitted(as_read.learned(groups_joined=True).y, options.store_rows)
        self.found = as_read._replace(rows=self.basis.encode(as_read.rows))
        self.box = feature_box(transforms.inputs, self.found.rows.x, *input_ranges(data, transforms.inputs))

        # Copies of a row are no further evidence, so the count is scaled by the sample's distinct share.
        self.rows = round(len(data.rows) * self.found.learned(groups_joined=True).rows / len(data.sample))
        self.sizing = Sizing(
            self.rows, table.points, run.partitions, options.given, options.effort, len(categories)
        )
        self.support = Support.none(len(categories))
        if options.calibrate:
            self.support = fitted_support(
                self.found, holdout, self.box, transforms.inputs, options.store_rows
            )
        shares = (self.basis.loadings / self.basis.scale).square().mean(1).tolist()
        sampled = len(data.sample) < len(data.rows)
        # Storing rows in files lets the ranks build the tiles together, and spares each rank a copy.
        uses_files = sampled and (len(data.at_hand) < len(data.rows) or run.team.size > 1)
        self.task = Task(
            rows=self.found,
            support=self.support,
            categories=categories,
            box=self.box,
            variance_shares=shares if self.basis.compressed else [1.0] * len(shares),
            likelihood=transforms.likelihood,
            seed=run.seed,
            effort=options.effort,
            fused=options.fused,
            device=torch.device(run.device).type,
            holes=holdout.holes,
            keep_validation_out=run.keep_validation_out and bool(data.val),
            stream=all_rows(data, holdout, transforms, self.basis) if sampled else (),
            streamed_rows=len(data.rows_before_holdout or data.rows),
            store=partial(DiskStore, run.tiles, run.team) if run.tiles and uses_files else Store,
        )
        self.model = self.empty_model()
        self.errors: dict[str, float] = {}  # each member's held-out error after its short run, if it had one
        self.entries: dict[str, Entry] = {}  # the members that are to be trained

    @property
    def components(self) -> range:
        """The indices of the components for which models are chosen and blended separately.

        A component is a target or, among many targets, one of their leading principal components.
        """
        return range(self.basis.own)

    def label(self, component: int) -> str:
        """Return the name by which messages refer to a component (a target, or a principal component)."""
        return component_label(self.model, component, self.data.columns)

    @cached_property
    def tasks(self) -> dict[bool, Task]:
        """The data and settings from which a model is initialised, as a `Task` in two versions.

        The key is True for a model that will be compared with others on the held-out rows, and so must fit no
        parameter to those rows. It is False for a model that stands alone. The tasks are cached because each
        keeps its own copy of the sample of rows.
        """
        return {is_compared: replace(self.task, is_compared=is_compared) for is_compared in (False, True)}

    def empty_model(self) -> Model:
        """Return a `Model` to which the GPs that are to be blended can be added.

        So far it holds only the transforms, the record of where the training inputs lie, and the variance of
        each target or principal component.
        """
        model = Model(self.support, self.basis, self.transforms)
        for component, mixing in enumerate(model.mixings):
            rows = self.found.rows.component(component)
            scaling = Scaling(1)
            scaling.fit(rows.x[:, :1], self.transforms.latent_values(rows.y))
            mixing.target_variance.copy_(scaling.y_scale**2)
        return model

    def finish(self) -> Stored:
        """Return the model, ready to train, with its description and the schedule of its first steps.

        This also tells the user which rows are held out, and calibrates any exact GP, which needs no
        training.
        """
        self._share_further_components()
        self._stop_holding_out_needless_patches()
        data = self.data
        model = self.model.cpu()
        run = self.run
        self._say_what_is_held_out()
        self._warn_of_weaknesses()
        holdout = self.holdout if self.entries else _without_held_out_groups(self.holdout)
        schedule = first_round(
            self.entries,
            len(data.rows),
            self.rows,
            run.batch_size,
            holds_groups_out=holdout.groups is not None and bool(self.found.in_held_group.any()),
            step_limit=run.step_limit,
            may_end_early=data.val is not None,
        )
        schedule.errors = self.errors
        low, high = input_ranges(data, self.transforms.inputs)
        description = Description(
            members=model.architecture(),
            components=model.basis.own,
            pattern=run_pattern(data, self.transforms.inputs, high, self.options.store_rows),
            shared_components=model.basis.shared,
            wrong_rows=self.wrong.named,
            support=model.support.shape,
            columns=data.columns,
            holdout=holdout,
            input_min=low,
            input_max=high,
            training_rows=self.rows,
            baselines=self.baselines,
            transforms=self.transforms,
        )
        keeper = self._calibrate_by_cross_validation()
        return Stored(model, description, schedule, keeper.scores, keeper.errors)

    def _warn_of_weaknesses(self) -> None:
        """Warn if the chosen models will miss noise-free rows, or give intervals that are too narrow.

        The intervals are too narrow when a neural network is used with a likelihood other than the Gaussian.
        """
        if self.found.has_exact_rows and (self.entries or self.sizing.points > MAX_POINTS):
            log.warning(
                "Some rows have a known noise of zero, but the model will only come near them. It passes "
                "through them if it is an exact GP alone (--model.recipe exact), on at most "
                f"{MAX_POINTS:,} rows."
            )
        if not self.transforms.is_gaussian and any(entry.recipe.shared for entry in self.entries.values()):
            log.warning(
                "With a network, the intervals for a probability, a rate or a noise-free value are much too "
                "narrow. Leave out --model.recipe if you need those."
            )

    def _stop_holding_out_needless_patches(self) -> None:
        """Cancel the holding out of patches of rows if the only models are local kriging (`nearest`).

        Patches are held out to measure the errors inside holes (large empty regions) among the inputs, but
        `nearest` imitates holes by itself while it trains. Holding the patches out all the same made the fits
        of the benchmark sets earth-tracks and modis 16 to 24% slower, and their CRPS 1.02 and 0.99 times as
        high.
        """
        kinds = {member.architecture()["kind"] for member in self.model.members.values()}
        if self.holdout.holes and kinds == {"nearest"}:
            self.holdout = replace(self.holdout, groups=None)
            self.model.support = self.model.support.without_sites()

    def _share_further_components(self) -> None:
        """Fit one exact GP to the lesser principal components of many targets, and add it to the model.

        Only the leading components have models of their own. The shared GP is fitted only if the options
        allow a model to store training rows. Either way, the user is told how much of the targets' variance
        the components hold.
        """
        model = self.model
        basis = self.basis
        if not basis.compressed:
            return
        if self.options.store_rows:
            rows = (
                self.as_read.pick(self.as_read.split < Split.HELD_OUT_ROWS)
                if self.task.keep_validation_out
                else self.as_read
            )
            budget = self.run.budget.share(SHARED_TIME_SHARE, "Fitting further components")
            basis, member = shared_components(
                rows, basis, self.support, self.task.categories, budget, self.task.device
            )
            if member:
                model.basis = basis
                model.mixings.append(Mixing())
                model.mixings[-1].target_variance.copy_(self.basis.cut.sum() / basis.squares()[-1].sum())
                model.add(member_name("exact", basis.own), member)
        kept = 1 - float((basis.cut / basis.scale**2).mean())
        log.info(
            f"The {len(basis.shift):,} targets are compressed to {len(basis.loadings)} component(s), which "
            f"hold {kept:.3%} of their variance. The rest counts in the error bars."
        )

    def _calibrate_by_cross_validation(self) -> ScoreKeeper:
        """Calibrate the model's exact GPs by leave-one-out cross-validation, and return their scores.

        These GPs take no training steps. Their calibration cannot wait until the end of the run, since a
        checkpoint does not keep their leave-one-out predictions.
        """
        keeper = ScoreKeeper(self.model, self.data, self.options.store_rows)
        predictions = {}
        model = self.model
        if self.basis.compressed and not self.entries and self.found.rows.rows > 1:
            keeper.record(LEFT_OUT_ROWS, ALL_TARGETS, left_out_curves(model, self.as_read.rows))
        for component in range(len(model.mixings)):
            for name in model.blend(component).members.keys() - self.entries.keys():
                calibrator = Calibrator(model.blend(component, only=[name]), held_out={})
                if self.options.calibrate:
                    calibrator.calibrate_members()
                    calibrator.calibrate_gaps(self.found.rows.x)
                    calibrator.calibrate_blend()
                if len(model.blend(component).members) == 1 and not self.basis.compressed:
                    predictions[component] = calibrator.predictions()
        keeper.record_targets(predictions)
        return keeper

    def _say_what_is_held_out(self) -> None:
        """Log which rows the fit is judged on, unless they are the user's own validation rows."""
        columns = self.data.columns
        hashes = row_hashes(self.data.sample[:, : len(columns.inputs)], 0)
        repeats = len(np.unique(hashes)) < len(hashes)
        if not self.entries:
            log.info(how_it_is_cross_validated(self.holdout, columns, repeats))
        elif self.data.val and not self.run.own_validation:
            log.info(what_is_held_out(self.found, self.holdout, columns, len(self.data.val), repeats))


def _without_held_out_groups(holdout: Holdout) -> Holdout:
    """Return a copy of the rules `holdout` that holds out no groups or patches of rows.

    It is for a model that takes no training steps, and cross-validates itself. The rules still record which
    rows form groups, or that the inputs have large empty regions.
    """
    if isinstance(holdout.groups, Groups):
        return replace(holdout, groups=replace(holdout.groups, share=0.0))
    if isinstance(holdout.groups, Patches):
        return replace(holdout, groups=Patches(holdout.groups.gain))
    return holdout


def _require_values(rows: Observations, targets: list[str]) -> None:
    """Raise an error if one of the named `targets` is missing from every row."""
    counts = (~rows.y.isnan()).reshape(rows.rows, -1).sum(0)
    if counts.min() == 0:
        raise ProSparError(
            f"Target {targets[counts.argmin()]!r} has no values in the training rows. Leave it out."
        )


def _linear_fits(rows: Observations, categories: list[int]) -> list[Baseline]:
    """Fit each target to the numeric features by least squares, as a baseline for the model's scores.

    `categories` has each feature's number of categories, or 0 if it is numeric. A missing target value is
    taken to be the target's mean.
    """
    x = rows.x * (torch.tensor(categories) == 0)
    y = rows.y.reshape(rows.rows, -1)
    most_rows = BASELINE_CELLS // y.shape[1]
    x = x[:most_rows]
    y = y[:most_rows]
    scaling = Scaling(x.shape[1])
    shift = y.nanmean(0).nan_to_num()
    scaling.fit(x, shift)
    x = scaling.inputs(x)
    y = y - shift
    slopes = torch.linalg.lstsq(x, y.nan_to_num(), driver="gelsd").solution
    spreads = (y - x @ slopes).square().nanmean(0).nan_to_num().sqrt().clamp(min=1e-12 * shift.abs() + 1e-300)
    slopes = slopes.T * scaling.x_gain
    intercepts = shift - slopes @ scaling.x_shift
    by_target = zip(intercepts.tolist(), slopes.tolist(), spreads.tolist(), strict=True)
    return [Baseline(*values) for values in by_target]
