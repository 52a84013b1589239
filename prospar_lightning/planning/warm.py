"""Planning a warm start: an earlier model, continued on the old rows and new ones."""

import logging
from dataclasses import replace

import torch

from prospar_lightning.checkpoint.storage import Stored
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.gp.calibration import Far, Near
from prospar_lightning.gp.exact import ExactGP
from prospar_lightning.gp.outputs import component_of
from prospar_lightning.planning import exact_fit, survey
from prospar_lightning.planning.choosing import plan_new
from prospar_lightning.planning.clock import clock
from prospar_lightning.planning.plan import Plan
from prospar_lightning.planning.recipes import Recipe
from prospar_lightning.planning.request import Run, Wishes, shaped
from prospar_lightning.planning.rows import count_points
from prospar_lightning.planning.timetable import CONTINUED_RATE, Entry

log = logging.getLogger(__name__)

MAX_LEARNING_RATE, EFFORT = 0.05, 0.5
# An exact GP is judged anew, and may meet rivals, once its table has grown this many times.
OUTGROWN = 1.5
# Of the old range, at either end.
SPAN_MARGIN = 0.2


def plan_warm(data: Dataset, wishes: Wishes, run: Run, earlier: Stored) -> Stored:
    model, old = earlier
    members = {name: model.members[name] for name in model.weights()}
    exact = [member for member in members.values() if isinstance(member, ExactGP)]
    if (
        len(exact) == len(members)
        and min(count_points(data), exact_fit.MAX_POINTS + 1) > OUTGROWN * exact[0].judged_points
    ):
        log.info("The table has outgrown the earlier model, so a new one is fitted.")
        return plan_new(data, wishes, run)
    if data.columns.levels != old.columns.levels:
        log.info("The table has levels that the earlier model lacks, so a new one is fitted.")
        return plan_new(data, wishes, run)
    # The earlier model has learned its held-out groups, so what they showed carries over instead.
    holdout = replace(data.holdout, patch_gain=old.holdout.patch_gain)
    if old.holdout.group_columns and wishes.calibrate:
        holdout = replace(holdout, group_columns=old.holdout.group_columns)
    plan = Plan(data, holdout, wishes, run, model.basis)
    if plan.support.shape.sites and model.support.shape.sites:
        plan.support.site_reach.copy_(model.support.site_reach)
    old_box = torch.tensor([old.input_min, old.input_max], dtype=torch.float64)
    _warn(plan, old_box, earlier, trained=len(exact) < len(members))
    has_network = {name: bool(member.network) for name, member in model.grounded().items() if name in members}
    for name, member in members.items():
        share, component = model.shares[name], component_of(name)
        if isinstance(member, ExactGP):
            with clock().part(0.7 / len(members), "Fitting an exact GP"):
                fit = exact_fit.refit_exact(member, plan.for_exact(plan.found, component), plan.support)
            plan.add_exact(
                fit if "far" in fit.trials else fit._replace(far=share.stored(Far)), component, plan.model
            )
        else:
            plan.starter.extend(member, old_box)
            plan.model.add(name, member)
            plan.entries[name] = _continued(
                name, earlier, wishes.given if name in shaped(has_network) else {}
            )
            if wishes.calibrate:
                plan.model.shares[name].store(share.stored(Near))
                plan.model.shares[name].store(share.stored(Far))
        plan.model.shares[name].weight.copy_(share.weight)
        plan.model.mixings[component].sharpness.copy_(model.mixings[component].sharpness)
    plan.say_what_is_held_out()
    return plan.finish()


def _continued(name: str, earlier: Stored, given: dict[str, float]) -> Entry:
    member = earlier.model.members[name]
    stage = next(s for s in earlier.description.schedule.stages if (s.member, s.part) == (name, "experts"))
    rate = given.get(
        "learning_rate", min(MAX_LEARNING_RATE, stage.learning_rate / (1 if stage.fresh else CONTINUED_RATE))
    )
    recipe = Recipe(
        network=bool(member.network),
        num_experts=member.gp.num_experts,
        learning_rate=rate if member.network else rate / CONTINUED_RATE,
        expert_dropout=given.get("expert_dropout", stage.expert_dropout),
    )
    return Entry(recipe, EFFORT, fresh=False)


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
        and not survey.within(plan.holdout, earlier.description.holdout)
    ):
        log.warning(
            "The earlier model may have learned some of the validation rows, so the scores and error "
            "bars may be "
            "too good. Give rows that it has not seen with --data.val."
        )
