"""Planning a new model: the recipes that the user named, or those that win a race."""

import logging
import math
from collections.abc import Iterable
from dataclasses import replace

from prospar_lightning.checkpoint.storage import Stored
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.gp import kinds
from prospar_lightning.gp.ensemble.outputs import member_name
from prospar_lightning.gp.recipe import Recipe, given_settings_go_to
from prospar_lightning.optim.budget import clock
from prospar_lightning.planning.options import ModelOptions, Run
from prospar_lightning.planning.plan import Plan
from prospar_lightning.planning.selection import heats, race
from prospar_lightning.planning.selection.heats import EXACT, SMALL_TABLE_ROWS, Efforts
from prospar_lightning.planning.splits.holdout import with_groups, with_held_out_groups
from prospar_lightning.planning.splits.rows import count_points
from prospar_lightning.planning.timetable import Entry

log = logging.getLogger(__name__)

# With fewer distinct rows than this, too few can be held out to weigh members by.
FEW_ROWS = 400
# A race may take this share of the steps that the user allows. A trial of under a third says too little.
RACE_SHARE, SHORTEST_TRIAL = 0.25, 1 / 3
# Smaller tables get shorter trials, as they do shorter runs.
FULL_TRIAL_ROWS = 4000
SHOWN_RACES = 5
# With less time than this there is no race.
SHORTEST_RACE_SECONDS = 15


def plan_new(data: Dataset, options: ModelOptions, run: Run) -> Stored:
    points = count_points(data)
    limit = run.step_limit(min(len(data.rows), run.batch_size or 1024))
    length = 1.0 if limit is None else min(1.0, RACE_SHARE * limit / Recipe.trial_steps)
    names = options.recipes or _without_a_race(points, length, options, data.val is not None)
    holdout = data.holdout
    if options.calibrate and not run.own_validation:
        holdout = with_groups(holdout, data.sample, data.columns)
        if names != [EXACT] and data.val:
            holdout = with_held_out_groups(holdout, data.sample, data.columns)
    plan = Plan(data, holdout, options, run)
    plan.say_what_is_compressed()
    if options.given and not options.recipes:
        log.info(
            f"--model.{next(iter(options.given))} asks for experts alone. --model.recipe can add others."
        )
    if names:
        _add_members(plan, [dict.fromkeys(names, 1.0)] * len(plan.components))
    else:
        _add_winners(plan, min(length, math.sqrt(points / FULL_TRIAL_ROWS)))
    return plan.finish()


def _without_a_race(points: int, length: float, options: ModelOptions, can_weigh: bool) -> list[str]:
    """The members to use if the table is too small for a race, or the run too short. None otherwise."""
    hurried = clock().seconds_left() < SHORTEST_RACE_SECONDS
    if points >= FEW_ROWS and length >= SHORTEST_TRIAL and not hurried:
        return []
    if options.may_store_rows and points < (SMALL_TABLE_ROWS if hurried else FEW_ROWS):
        return [EXACT]
    if points >= FEW_ROWS and hurried and not options.given:
        return ["deep"]
    if points >= FEW_ROWS:
        return ["turned"]
    return ["simple"] if "num_experts" in options.given else ["single", "simple"][: 1 + can_weigh]


def _sized(plan: Plan, name: str, among: Iterable[str]) -> Recipe:
    recipes = kinds.recipes()
    shaped = name in given_settings_go_to({other: recipes[other] for other in among})
    return recipes[name].sized(plan.sizing if shaped else plan.sizing._replace(given={}))


def _add_members(plan: Plan, efforts: list[Efforts], raced: race.Race | None = None) -> None:
    chosen = []
    for component, among in enumerate(efforts):
        for name in among:
            recipe = _sized(plan, name, among)
            tried = raced and raced.tried(member_name(name, component), recipe)
            chosen.append((component, name, recipe, tried, 0 if tried else recipe.start_work / len(efforts)))
    training = heats.training_work(plan, efforts)
    clock().expect(training + sum(work for *_, work in chosen))
    for component, name, recipe, tried, work in chosen:
        task = replace(plan.task, weighed=len(efforts[component]) > 1)
        with clock().part((0.3 if training else 0.5) / len(efforts), work=work):
            member = kinds.member_class(recipe.kind).start(
                recipe, task, component, plan.model.sibling(name), tried
            )
        plan.add(plan.model, member_name(name, component), member)
        if recipe.trained:
            plan.entries[member_name(name, component)] = Entry(recipe, efforts[component][name])


def _add_winners(plan: Plan, length: float) -> None:
    running = race.Race(plan, length)
    rankings, efforts = heats.winners(running)
    if not plan.data.val:
        efforts = [{next(iter(chosen)): 1.0} for chosen in efforts]
    for component in plan.components[:SHOWN_RACES]:
        label = plan.label(component) if len(efforts) > 1 else None
        race.report(rankings[component], efforts[component], label)
    race.explain(efforts)
    if not plan.options.store_rows:
        heats.say_what_stored_rows_would_gain(running, rankings[0])
    _add_members(plan, efforts, running)
