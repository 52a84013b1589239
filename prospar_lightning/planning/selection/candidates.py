"""Planning a new model: the recipes that the user named, or those that win a race."""

import logging
import math
from collections.abc import Iterable
from dataclasses import replace

from prospar_lightning.checkpoint.storage import Stored
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.gp import kinds
from prospar_lightning.gp.ensemble.outputs import member_name
from prospar_lightning.gp.exact.recipes import MAX_POINTS
from prospar_lightning.gp.recipe import Recipe, given_settings_go_to
from prospar_lightning.optim.budget import clock
from prospar_lightning.planning.calibration.validation import Ranking
from prospar_lightning.planning.options import ModelOptions, Run
from prospar_lightning.planning.plan import Plan
from prospar_lightning.planning.selection import race
from prospar_lightning.planning.splits.holdout import with_groups, with_held_out_groups
from prospar_lightning.planning.splits.rows import count_points
from prospar_lightning.planning.timetable import Entry, default_steps

log = logging.getLogger(__name__)

# With fewer distinct rows than this, too few can be held out to weigh members by.
FEW_ROWS = 400
# With fewer than this, an exact GP is hard to beat.
SMALL_TABLE_ROWS = 2500
# A race may take this share of the steps that the user allows. A trial of under a third says too little.
RACE_SHARE, SHORTEST_TRIAL = 0.25, 1 / 3
# Smaller tables get shorter trials, as they do shorter runs.
FULL_TRIAL_ROWS = 4000
# Experts alone cannot share their work among targets. They are tried on a further one if they led
# on an earlier one, or if the other candidates fit it this many times worse than any that they were tried on.
HARDER = 3.0

SHOWN_RACES = 5
# With less time than this there is no race.
SHORTEST_RACE_SECONDS = 15


EXACT = "exact"

Efforts = dict[str, float]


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
    plan.say_what_is_held_out()
    return plan.finish()


def _may_be_exact(options: ModelOptions) -> bool:
    """Whoever shapes the experts wants experts."""
    return options.store_rows and not options.given


def _without_a_race(points: int, length: float, options: ModelOptions, can_weigh: bool) -> list[str]:
    """The members to use if the table is too small for a race, or the run too short. None otherwise."""
    hurried = clock().seconds_left() < SHORTEST_RACE_SECONDS
    if points >= FEW_ROWS and length >= SHORTEST_TRIAL and not hurried:
        return []
    if _may_be_exact(options) and points < (SMALL_TABLE_ROWS if hurried else FEW_ROWS):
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


def _for_trial(plan: Plan, name: str) -> Recipe:
    return kinds.recipes()[name].for_trial(plan.sizing)


def _training_work(plan: Plan, efforts: list[Efforts]) -> float:
    """In trials. A shared network trains once for all components, at about twice its trial's time a step."""
    total, recipes = 0.0, kinds.recipes()
    for name, effort in (item for chosen in efforts for item in chosen.items()):
        if (recipe := recipes[name]).trained:
            trials = default_steps(plan.rows, 1024, effort * recipe.effort) / recipe.trial_steps
            total += 2 * trials / len(efforts) if recipe.shared else trials
    return total


def _add_members(plan: Plan, efforts: list[Efforts], raced: race.Race | None = None) -> None:
    chosen = []
    for component, among in enumerate(efforts):
        for name in among:
            recipe = _sized(plan, name, among)
            tried = raced and raced.tried(member_name(name, component), recipe)
            chosen.append((component, name, recipe, tried, 0 if tried else recipe.start_work / len(efforts)))
    training = _training_work(plan, efforts)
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
    options, points, running, recipes = (
        plan.options,
        plan.sizing.points,
        race.Race(plan, length),
        kinds.recipes(),
    )
    all_exact = _may_be_exact(options) and points <= MAX_POINTS
    small = all_exact and points < SMALL_TABLE_ROWS
    heats = dict.fromkeys(race.ON_SMALL_TABLES if small else race.BESIDE_EXACT) if all_exact else race.HEATS
    networks = [name for name in heats if recipes[name].shared and not options.given]
    first = [EXACT] * _may_be_exact(options) + networks
    alone = {name: relative for name, relative in heats.items() if not recipes[name].shared}
    likely = 0 if small else _training_work(plan, [{"deep": 1.0}])
    clock().expect(length * len(heats) + sum(_for_trial(plan, name).start_work for name in first) + likely)
    log.info(f"Trying {', '.join([*first, *alone])}.")
    for name in first:
        running.enter(name, _for_trial(plan, name), plan.components)
    rankings = _with_experts_alone(plan, running, alone, everywhere=not networks)
    efforts = race.efforts_for(rankings, race.MIN_SHARE_ON_SMALL_TABLES if small else race.MIN_SHARE)
    if not plan.data.val:
        efforts = [{next(iter(chosen)): 1.0} for chosen in efforts]
    for component in plan.components[:SHOWN_RACES]:
        race.report(
            rankings[component], efforts[component], plan.label(component) if len(efforts) > 1 else None
        )
    race.explain(efforts)
    _add_members(plan, efforts, running)


def _with_experts_alone(
    plan: Plan, running: race.Race, heats: dict[str, str | None], everywhere: bool
) -> list[Ranking]:
    rankings, hardest = [], 0.0
    for component in plan.components:
        ranking = running.ranking(component) if component and not everywhere else None
        weight = math.sqrt(plan.task.variance_shares[component])
        if ranking is None or weight * ranking.together > HARDER * hardest:
            for name in heats:
                running.enter(name, _for_trial(plan, name), [component])
            ranking = running.ranking(component)
            (earned,) = race.efforts_for([ranking])
            for relative in filter(None, map(heats.get, earned)):
                running.enter(relative, _for_trial(plan, relative), [component])
                ranking = running.ranking(component)
            leader = next(iter(earned))
            hardest, everywhere = max(hardest, weight * ranking.together), everywhere or leader in heats
        rankings.append(ranking)
    return rankings
