"""Planning a warm start, which trains an earlier model further on the old rows and new ones.

With `--model.warm_start`, `automatic_fit` asks `can_continue`, and then calls `plan_warm` in place of model
selection. The earlier model keeps its transforms and its members, which are the models in its blends.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch

from prospar_lightning.auto.blend.outputs import component_of, recipe_of
from prospar_lightning.auto.calibration.finding_support import feature_box
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.member import Member, Task
from prospar_lightning.auto.members.recipe import recipes_taking_settings
from prospar_lightning.auto.options import ModelOptions
from prospar_lightning.auto.plan import Plan, Run
from prospar_lightning.auto.schedule import Entry
from prospar_lightning.auto.stored import Stored, restore
from prospar_lightning.auto.table import prepare_table
from prospar_lightning.checkpoint.storage import read_checkpoint
from prospar_lightning.data.batch import batch_of
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.data.holdout import Groups, Holdout, LatestDates, ListedRows, Patches

log = logging.getLogger(__name__)

# A member that is trained further gets this share of a full run.
RUN_SHARE = 0.5
# A new model is fitted if the table has grown to more than this many times the earlier model's rows.
OUTGROWN = 2.0
# The earlier model is far off at a row if its squared error there is over this many times its variance.
FAR_OFF = 16.0
# A new model is also fitted if such rows add more than this share to the earlier model's squared error.
NEW_ERROR = 1.0
# The earlier model is tested on this many values of the targets (rows times targets).
PROBED_CELLS = 200_000
# The user is warned if the rows fall short of either end of a feature's old range by this share of it.
SPAN_MARGIN = 0.2


@dataclass
class WarmStart:
    """Holds the earlier model that a warm start continues, if there is one."""

    options: ModelOptions
    stored: Stored | None = None

    def use(self, stored: Stored, where: str) -> None:
        """Take `stored` as the earlier model, if it suits the options. `where` names it in any error."""
        self.options.check_against(stored.description.members, where, exactly=True)
        self.stored = stored

    def read(self) -> Stored | None:
        """Return the earlier model, or None. If the options name its file, that is read on first use."""
        path = self.options.warm_start
        if path and self.stored is None:
            self.use(restore(read_checkpoint(path), path), path)
        return self.stored


def can_continue(data: Dataset, run: Run, earlier: Stored) -> bool:
    """Return whether to train the `earlier` model further on `data` (a warm start), or else log why not."""
    reason = _reason_to_start_afresh(data, run, earlier)
    if reason:
        log.info(f"{reason}, so a new model is fitted.")
    return reason is None


def plan_warm(data: Dataset, options: ModelOptions, run: Run, earlier: Stored) -> Stored:
    """Set up a warm start: return the `earlier` model, with a schedule to train it further on `data`.

    Of the models in its blend, those with a weight of zero are dropped. The others keep their weights and
    calibration until the new fit replaces those.
    """
    model = earlier.model
    old = earlier.description
    members = {name: model.members[name] for name in model.weights() if component_of(name) < model.basis.own}
    table = prepare_table(data, options, run.budget, old.transforms)
    groups = _without_held_out_rows(old.holdout, data.holdout.rows.salt) if options.calibrate else None
    holdout = Holdout(data.holdout.rows, groups, ListedRows(table.wrong.hashes))
    plan = Plan(table, holdout, options, run, model.basis.own_part())
    if plan.support.shape.sites and model.support.shape.sites:
        plan.support.site_reach.copy_(model.support.site_reach)
    old_box = feature_box(old.transforms.inputs, plan.found.rows.x, old.input_min, old.input_max)
    recipes = kinds.stored_recipes({name: old.members[name] for name in members})
    _warn_of_unsuitable_rows(
        plan, old_box, earlier, trained=any(recipe.trained for recipe in recipes.values())
    )
    jobs: dict[str, Callable[[], Member]] = {}
    for name, member in members.items():
        task = plan.tasks[len(model.blend(component_of(name)).weights()) > 1]
        job = partial(
            _warm_started_member, member, task, component_of(name), old_box, run, 0.7 / len(members)
        )
        # Members that train may share parts, so they stay on this rank.
        jobs[name] = job if recipes[name].trained else run.team.submit(job)
    for name in members:
        member = jobs[name]()
        share = model.shares[name]
        component = component_of(name)
        plan.model.add(name, member)
        if recipes[name].trained:
            given = options.given if name in recipes_taking_settings(recipes) else {}
            recipe = kinds.recipes().get(recipe_of(name), recipes[name])
            recipe = recipe.continued(member.architecture(), given)
            plan.entries[name] = Entry(recipe.grown(plan.sizing), RUN_SHARE, fresh=False)
        if options.calibrate:
            # The earlier model has learned its held-out groups, so they cannot be held out again. The
            # calibration that they gave is carried over instead.
            plan.model.shares[name].store(share.calibration().rows)
            plan.model.shares[name].store(share.calibration().groups)
        plan.model.shares[name].weight.copy_(share.weight)
        plan.model.mixings[component].sharpness.copy_(model.mixings[component].sharpness)
    return plan.finish()


def _without_held_out_rows(earlier: Holdout, salt: int) -> Groups | Patches | None:
    """Return a copy of an earlier model's rule for holding out groups or patches, with nothing held out.

    A warm start cannot hold out groups that the model has learned. The copy still records that the rows come
    in groups, or that the inputs have large empty regions. `salt` seeds the hash of the groups. Returns None
    if the earlier rule was of neither kind.
    """
    if isinstance(earlier.groups, Groups):
        return Groups(earlier.groups.positions, salt)
    return Patches(earlier.groups.gain) if isinstance(earlier.groups, Patches) else None


def _reason_to_start_afresh(data: Dataset, run: Run, earlier: Stored) -> str | None:
    """Return why a new model should be fitted in place of a warm start, or None if there is no reason.

    A warm start trains the `earlier` model briefly at a low learning rate. It cannot unlearn much, and it
    keeps the kinds and sizes of model that suited the old rows.
    """
    old = earlier.description
    schedule = earlier.schedule
    is_gaussian = old.transforms.is_gaussian
    if data.columns.levels != old.columns.levels:
        return "The table has categories that the earlier model lacks"
    if not any(recipe.trained for recipe in kinds.stored_recipes(old.members).values()):
        return "An exact GP gains nothing from a warm start"
    target_minima = data.minimum[len(data.columns.inputs) :][: len(data.columns.targets)]
    for target, least in enumerate(target_minima):
        warp = old.transforms.warp_of(target)
        if is_gaussian and warp.low is not None and (least < warp.low or least + warp.offset <= warp.low):
            return f"The earlier model's scale for {data.columns.targets[target]!r} cannot hold {least:g}"
    if isinstance(old.holdout.groups, LatestDates):
        return "Forecasts are judged on dates that the model has not learned"
    if (run.step_limit(schedule.batch_size) or math.inf) < schedule.stop:
        return None  # The limit on the steps leaves no room to train a new model.
    if len(data.rows) > OUTGROWN * old.training_rows:
        return "The table has outgrown the earlier model, which was sized for far fewer rows"
    if not is_gaussian:
        return None  # A single label or count cannot show that the model is far off.
    if _is_far_off(earlier, data):
        return "The new rows have values that the earlier model did not expect, far outside its error bars"
    return None


def _is_far_off(earlier: Stored, data: Dataset) -> bool:
    """Return whether rows far outside the earlier model's error bars dominate its error for any target."""
    probed = torch.tensor(data.sample[: PROBED_CELLS // len(data.columns.targets)])
    rows = earlier.description.transforms.observed(*batch_of(probed, data.columns))
    predicted = earlier.model.frozen_posterior().of_modelled_columns().predict(rows.x)
    errors = (rows.y - predicted.location).square()
    expected = predicted.scale.square() + rows.known
    # The variances are capped, since the wide error bars outside the old range would excuse any error.
    usual = expected.clamp(max=expected.nanquantile(0.8, dim=0) * FAR_OFF)
    excess = torch.where(errors > FAR_OFF * usual, errors, 0).sum(0)
    return bool((excess > NEW_ERROR * torch.minimum(errors, FAR_OFF * usual).nansum(0)).any())


def _warm_started_member(
    member: Member, task: Task, component: int, old_box: torch.Tensor, run: Run, share: float
) -> Member:
    """Return a `member` (a model in the blend) of an earlier fit, ready to train further on a new table.

    `task` holds the new rows, and `component` is the index of the target or principal component that the
    member models. `old_box` (2, d) is the range of the earlier inputs. The work may take `share` of the run's
    time, and any rank can do it.
    """
    return member.warm_started(task, component, old_box, run.budget.share(share))


def _warn_of_unsuitable_rows(plan: Plan, old_box: torch.Tensor, earlier: Stored, trained: bool) -> None:
    """Warn if the table for a warm start would make the model forget, or make its scores look too good.

    The model forgets if the new inputs do not span `old_box` (2, features), the range of the old ones. The
    scores look too good if the `earlier` model has learned some of the validation rows. `trained` says
    whether any part of the model takes further training steps.
    """
    low, high = plan.box
    old_low, old_high = old_box
    margin = SPAN_MARGIN * (old_high - old_low)
    if ((low > old_low + margin) | (high < old_high - margin)).any():
        log.warning(
            "The rows for this warm start do not span the inputs' earlier range. The model forgets what it "
            "is not shown, so give the old rows too."
        )
    rule = plan.holdout.rows
    earlier_rule = earlier.description.holdout.rows
    held_out_before = rule.salt == earlier_rule.salt and 0 < rule.share <= earlier_rule.share
    if trained and plan.data.val and not plan.run.own_validation and not held_out_before:
        log.warning(
            "The earlier model may have learned some of the validation rows, so the scores and error bars "
            "may be too good. Give rows that it has not seen with --data.val."
        )
