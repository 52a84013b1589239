"""Planning a new model: the recipes that the user named, or those that win a race."""

import logging
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from prospar_lightning.auto.blend.outputs import member_name
from prospar_lightning.auto.holdout.holdout import with_groups, with_held_out_groups, with_latest_dates
from prospar_lightning.auto.holdout.rows import count_points
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.member import Member, Task
from prospar_lightning.auto.members.recipe import Recipe, given_settings_go_to
from prospar_lightning.auto.options import ModelOptions, Run
from prospar_lightning.auto.plan import Plan
from prospar_lightning.auto.selection import heats, race
from prospar_lightning.auto.selection.heats import EXACT, SMALL_TABLE_ROWS, Efforts
from prospar_lightning.auto.stored import Stored
from prospar_lightning.auto.timetable import Entry
from prospar_lightning.auto.transforms.choosing import first_transforms
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.optim.budget import clock
from prospar_lightning.team import team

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
    holdout, transforms = data.holdout, first_transforms(data)
    if options.calibrate and not run.own_validation:
        if transforms.inputs.dated and not data.columns.group:
            holdout = with_latest_dates(holdout, data, transforms.inputs.dated[0])
        else:
            holdout = with_groups(holdout, data.sample, data.columns)
            if names != [EXACT] and data.val:
                holdout = with_held_out_groups(holdout, data.sample, data.columns)
    plan = Plan(data, holdout, options, run, transforms)
    if options.given and not options.recipes:
        log.info(
            f"--model.{next(iter(options.given))} asks for experts alone. --model.recipe can add others."
        )
    if names:
        _add_members(plan, [dict.fromkeys(names, 1.0)] * len(plan.components))
    else:
        by_effort = max(SHORTEST_TRIAL, math.sqrt(options.effort))
        _add_winners(plan, min(length, by_effort, math.sqrt(points / FULL_TRIAL_ROWS)))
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


class _Start(NamedTuple):
    name: str
    recipe: Recipe
    task: Task
    component: int
    tried: Member | None

    @property
    def work(self) -> float:
        return 0 if self.tried else self.recipe.start_work / len(self.task.variance_shares)

    def member(self, time_share: float, sibling: Member | None) -> Member:
        with clock().part(time_share, work=self.work):
            kind = kinds.member_class(self.recipe.kind)
            return kind.start(self.recipe, self.task, self.component, sibling, self.tried)


def _add_members(plan: Plan, efforts: list[Efforts], raced: race.Race | None = None) -> None:
    starts = {}
    for component, among in enumerate(efforts):
        for name in among:
            full_name, recipe = member_name(name, component), _sized(plan, name, among)
            tried = raced.tried(full_name, recipe) if raced else None
            starts[full_name] = _Start(name, recipe, plan.tasks[len(among) > 1], component, tried)
    training = heats.training_work(plan, efforts)
    clock().expect(training + sum(start.work for start in starts.values()))
    share = (0.3 if training else 0.5) / len(efforts)
    begun: dict[str, Callable[[], Member]] = {}
    for full_name, start in starts.items():
        sibling = plan.model.sibling(start.name)
        member = begun[full_name]() if full_name in begun else start.member(share, sibling)
        plan.add(plan.model, full_name, member)
        if start.recipe.trained:
            plan.entries[full_name] = Entry(start.recipe, efforts[start.component][start.name])
        elif not sibling:
            # Its start is all its fitting, so other ranks take some of the further components.
            later = (item for item in starts.items() if item[1].name == start.name and item[1] is not start)
            begun |= {key: team().submit(partial(other.member, share, member)) for key, other in later}


def _add_winners(plan: Plan, length: float) -> None:
    running = race.Race(plan, length)
    rankings, efforts = heats.winners(running)
    if not plan.data.val:
        efforts = [{next(iter(chosen)): 1.0} for chosen in efforts]
    for component in plan.components if plan.options.may_store_rows else []:
        if plan.found.rows.component(component).rows < FEW_ROWS <= plan.found.rows.rows:
            efforts[component] = {EXACT: 1.0}
    for component in plan.components[:SHOWN_RACES]:
        label = plan.label(component) if len(efforts) > 1 else None
        race.report(rankings[component], efforts[component], label)
    race.explain(efforts)
    if not plan.options.store_rows:
        heats.say_what_stored_rows_would_gain(running, rankings[0])
    _add_members(plan, efforts, running)
