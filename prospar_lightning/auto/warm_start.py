"""Planning a warm start: an earlier model, continued on the old rows and new ones."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from prospar_lightning.auto.blend.outputs import component_of
from prospar_lightning.auto.calibration.finding_support import feature_box
from prospar_lightning.auto.holdout.holdout import within
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.member import Member, Task
from prospar_lightning.auto.members.recipe import given_settings_go_to
from prospar_lightning.auto.options import ModelOptions, Run
from prospar_lightning.auto.plan import Plan
from prospar_lightning.auto.selection.candidates import plan_new
from prospar_lightning.auto.stored import Stored
from prospar_lightning.auto.timetable import Entry
from prospar_lightning.data.batch import batch_of
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.optim.budget import clock
from prospar_lightning.team import team

log = logging.getLogger(__name__)

# The share of a full run that trained members get.
SHARE = 0.5
# A model starts afresh on this many times its rows. So it does if rows that it misses by this many times its
# variance add this share to its squared error.
OUTGROWN, FAR_OFF, NEW_ERROR = 2.0, 16.0, 1.0
PROBED_CELLS = 200_000
# Of the old range, at either end.
SPAN_MARGIN = 0.2


def plan_warm(data: Dataset, options: ModelOptions, run: Run, earlier: Stored) -> Stored:
    model, old = earlier
    members = {name: model.members[name] for name in model.weights() if component_of(name) < model.basis.own}
    if reason := _reason_to_start_afresh(data, run, earlier):
        log.info(f"{reason}, so a new model is fitted.")
        return plan_new(data, options, run)
    # The earlier model has learned its held-out groups, so what they showed carries over instead.
    holdout = replace(data.holdout, patch_gain=old.holdout.patch_gain)
    if old.holdout.group_columns and options.calibrate:
        holdout = replace(holdout, group_columns=old.holdout.group_columns)
    plan = Plan(data, holdout, options, run, old.transforms, model.basis.own_part())
    if plan.support.shape.sites and model.support.shape.sites:
        plan.support.site_reach.copy_(model.support.site_reach)
    old_box = feature_box(old.transforms.inputs, plan.found.rows.x, old.input_min, old.input_max)
    recipes = kinds.stored_recipes({name: old.members[name] for name in members})
    _warn(plan, old_box, earlier, trained=any(recipe.trained for recipe in recipes.values()))
    jobs: dict[str, Callable[[], Member]] = {}
    for name, member in members.items():
        task = plan.tasks[len(model.blend(component_of(name)).weights()) > 1]
        job = partial(_continued, member, task, component_of(name), old_box, 0.7 / len(members))
        # Members that train may share parts, so they stay on this rank.
        jobs[name] = job if recipes[name].trained else team().submit(job)
    for name in members:
        member, share, component = jobs[name](), model.shares[name], component_of(name)
        plan.add(plan.model, name, member)
        if recipes[name].trained:
            stage = next(stage for stage in old.schedule.stages if stage.member == name and not stage.shared)
            recipe = kinds.stored_recipes({name: member.architecture()})[name]
            given = options.given if name in given_settings_go_to(recipes) else {}
            plan.entries[name] = Entry(recipe.continued(stage, given).grown(plan.sizing), SHARE, fresh=False)
        measured = member.cross_validation.held_out if member.cross_validation else {}
        for kind in {"rows", "groups"} - set(measured) if options.calibrate else []:
            plan.model.shares[name].store(getattr(share.calibration(), kind))
        plan.model.shares[name].weight.copy_(share.weight)
        plan.model.mixings[component].sharpness.copy_(model.mixings[component].sharpness)
    return plan.finish()


def _reason_to_start_afresh(data: Dataset, run: Run, earlier: Stored) -> str | None:
    """A short run at a low rate cannot unlearn much, and keeps members and sizes that suited the old rows."""
    model, old = earlier
    if data.columns.levels != old.columns.levels:
        return "The table has levels that the earlier model lacks"
    if not any(recipe.trained for recipe in kinds.stored_recipes(old.members).values()):
        return "An exact GP gains nothing from a warm start"
    if old.holdout.forecasts:
        return "Forecasts are judged on dates that the model has not learned"
    if (run.step_limit(old.schedule.batch_size) or math.inf) < old.schedule.steps:
        return None  # there is no time for a new one
    if len(data.rows) > OUTGROWN * old.training_rows:
        return "The table has outgrown the earlier model"
    probed = torch.tensor(data.sample[: PROBED_CELLS // len(data.columns.targets)])
    rows = old.transforms.observed(*batch_of(probed, data.columns))
    predicted = model.frozen_posterior().of_features().predict(rows.x)
    errors, expected = (rows.y - predicted.location).square(), predicted.scale.square() + rows.known
    # Its error bars outside the old range are wide, and would excuse any error.
    usual = expected.clamp(max=expected.nanquantile(0.8, dim=0) * FAR_OFF)
    excess = torch.where(errors > FAR_OFF * usual, errors, 0).sum(0)
    if (excess > NEW_ERROR * torch.minimum(errors, FAR_OFF * usual).nansum(0)).any():
        return "The new rows show what the earlier model did not expect"
    return None


def _continued(member: Member, task: Task, component: int, old_box: torch.Tensor, share: float) -> Member:
    with clock().part(share):
        return member.warm_started(task, component, old_box)


def _warn(plan: Plan, old_box: torch.Tensor, earlier: Stored, trained: bool) -> None:
    (low, high), (old_low, old_high) = plan.box, old_box
    margin = SPAN_MARGIN * (old_high - old_low)
    if ((low > old_low + margin) | (high < old_high - margin)).any():
        log.warning(
            "These rows do not span the old ones. The model forgets what it is not shown, so give "
            "the old rows too."
        )
    if (
        trained
        and plan.data.val
        and not plan.run.own_validation
        and not within(plan.holdout, earlier.description.holdout)
    ):
        log.warning(
            "The earlier model may have learned some of the validation rows, so the scores and error bars "
            "may be too good. Give rows that it has not seen with --data.val."
        )
