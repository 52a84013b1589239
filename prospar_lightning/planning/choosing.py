"""Planning a new model: the recipes that the user named, or those that win a race."""

import logging
import math

import torch

from prospar_lightning.checkpoint.storage import Stored
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.gp.blend import Tier
from prospar_lightning.planning import exact_fit, race, survey
from prospar_lightning.planning.plan import Plan
from prospar_lightning.planning.recipes import EXACT, RECIPES, Recipe
from prospar_lightning.planning.request import Run, Wishes, shaped
from prospar_lightning.planning.rows import count_points
from prospar_lightning.planning.timetable import Entry

log = logging.getLogger(__name__)

# With fewer distinct rows than this, too few can be held out to weigh members by.
FEW_ROWS = 400
# A race may take this share of the steps that the user allows. A trial of under a third says too little.
RACE_SHARE, SHORTEST_TRIAL = 0.25, 1 / 3
# Smaller tables get shorter trials, as they do shorter runs.
FULL_TRIAL_ROWS = 4000


def plan_new(data: Dataset, wishes: Wishes, run: Run) -> Stored:
    points = count_points(data)
    limit = run.step_limit(min(len(data.rows), run.batch_size or 1024))
    length = 1.0 if limit is None else min(1.0, RACE_SHARE * limit / race.EXPERT_STEPS)
    names = wishes.recipes or _without_a_race(points, length, wishes, data.val is not None)
    holdout = data.holdout
    if wishes.calibrate and not run.own_validation:
        holdout = survey.with_groups(holdout, data.sample, data.columns)
        if names != [EXACT] and data.val:
            holdout = survey.with_far_rows(holdout, data.sample, data.columns)
    plan = Plan(data, holdout, wishes, run)
    if names:
        _add_named(plan, dict.fromkeys(names, 1.0), None)
    else:
        _add_winners(plan, points, min(length, math.sqrt(points / FULL_TRIAL_ROWS)))
    plan.say_what_is_held_out()
    return plan.finish()


def _may_be_exact(wishes: Wishes) -> bool:
    """Whoever shapes the experts wants experts."""
    return wishes.store_rows and not wishes.given


def _without_a_race(points: int, length: float, wishes: Wishes, can_weigh: bool) -> list[str]:
    """The members to use if the table is too small for a race, or the run too short. None otherwise."""
    if points >= FEW_ROWS and length >= SHORTEST_TRIAL:
        return []
    if _may_be_exact(wishes) and points < FEW_ROWS:
        return [EXACT]
    if points >= FEW_ROWS:
        return ["turned"]
    return ["simple"] if "num_experts" in wishes.given else ["single", "simple"][: 1 + can_weigh]


def _sized(plan: Plan, name: str, among: list[str], rows: int) -> Recipe:
    trained = {other: RECIPES[other].network for other in among if other != EXACT}
    given = plan.wishes.given if name in shaped(trained) else {}
    return RECIPES[name].sized(rows, given, plan.run.partitions)


def _add_named(plan: Plan, efforts: dict[str, float], raced: race.Race | None) -> None:
    for name, effort in efforts.items():
        if name == EXACT:
            fit = plan.exact_fit or exact_fit.fit_exact(plan.for_exact(plan.found), plan.support)
            plan.add_exact(fit, plan.blend)
            continue
        recipe = _sized(plan, name, list(efforts), plan.rows)
        member = raced and raced.carried_over(name, recipe)
        plan.blend.add(name, member or plan.starter.build(recipe, recipe.network_sizes(plan.rows)))
        plan.entries[name] = Entry(recipe, effort)


def _add_winners(plan: Plan, points: int, length: float) -> None:
    found, wishes = plan.found, plan.wishes
    if not plan.data.val:
        # The race still needs rows to judge by.
        spare = torch.arange(len(found.tier)) >= len(found.tier) - min(len(found.tier) // 10, 2000)
        found = found._replace(tier=torch.where(spare, Tier.NEAR, found.tier))
    starter = plan.starter.on(found.learned(released=False))
    running = race.Race(
        starter,
        found.near(released=False),
        found.far(),
        found.far_groups(plan.holdout),
        plan.empty_blend(),
        length,
        plan.run.device,
    )
    heats = {
        name: next_one
        for name, next_one in race.HEATS.items()
        if not (wishes.given and RECIPES[name].network)
    }
    all_exact = _may_be_exact(wishes) and points <= exact_fit.MAX_POINTS
    if all_exact:
        heats = dict.fromkeys(race.BESIDE_EXACT)
    log.info(f"Trying {', '.join([EXACT] * _may_be_exact(wishes) + list(heats))}.")
    if all_exact:
        plan.add_exact(exact_fit.fit_exact(plan.for_exact(found), plan.support), running.blend)
    elif _may_be_exact(wishes):
        running.blend.add(EXACT, exact_fit.sketch(found.pick(found.tier == Tier.TRAINING)))
        running.unjudged.add(EXACT)

    def enter(names: list[str]) -> race.Verdict:
        rows = min(plan.rows, race.MAX_ROWS)
        for name in names:
            default = RECIPES[name].sized(rows, {}, plan.run.partitions)
            running.enter(name, race.for_trial(_sized(plan, name, [name], rows), default))
        return running.verdict(holes=bool(plan.holdout.patch_radii))

    verdict = enter(list(heats))
    if relatives := [heats[name] for name in race.efforts_for(verdict) if heats.get(name)]:
        verdict = enter([str(name) for name in relatives])
    efforts = race.efforts_for(verdict)
    if not plan.data.val:
        efforts = {next(iter(efforts)): 1.0}
    race.report(verdict, efforts)
    _add_named(plan, efforts, running)
