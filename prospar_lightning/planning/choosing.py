"""Planning a new model: the recipes that the user named, or those that win a race."""

import logging
import math

import torch

from prospar_lightning.checkpoint.storage import Stored
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.gp.blend import Tier
from prospar_lightning.gp.grounded import SMALL_TABLE_ROWS
from prospar_lightning.gp.network import Network
from prospar_lightning.gp.outputs import member_name
from prospar_lightning.planning import exact_fit, race, survey
from prospar_lightning.planning.clock import clock
from prospar_lightning.planning.judging import Verdict
from prospar_lightning.planning.plan import Plan
from prospar_lightning.planning.recipes import EXACT, RECIPES, Recipe
from prospar_lightning.planning.request import Run, Wishes, shaped
from prospar_lightning.planning.rows import SortedRows, count_points
from prospar_lightning.planning.timetable import Entry, default_steps

log = logging.getLogger(__name__)

# With fewer distinct rows than this, too few can be held out to weigh members by.
FEW_ROWS = 400
# A race may take this share of the steps that the user allows. A trial of under a third says too little.
RACE_SHARE, SHORTEST_TRIAL = 0.25, 1 / 3
# Smaller tables get shorter trials, as they do shorter runs.
FULL_TRIAL_ROWS = 4000
# Experts alone cannot share their work among targets. They are tried on a further one if they led
# on an earlier one, or if the other candidates fit it this many times worse than any that they were tried on.
HARDER = 3.0
# A component of a curve with less of the variance than this gets a quicker fit.
MINOR_SHARE = 0.01
SHOWN_RACES = 5
# With less time than this there is no race.
SHORTEST_RACE_SECONDS = 15
# In trials of the race: a sketch of an exact GP, and a full fit to a thousand points.
SKETCH_WORK, EXACT_WORK = 0.7, 2.0

Efforts = dict[str, float]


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
    plan.say_what_is_compressed()
    if names:
        _add_members(plan, [dict.fromkeys(names, 1.0)] * len(plan.components), None)
    else:
        _add_winners(plan, points, min(length, math.sqrt(points / FULL_TRIAL_ROWS)))
    plan.say_what_is_held_out()
    return plan.finish()


def _may_be_exact(wishes: Wishes) -> bool:
    """Whoever shapes the experts wants experts."""
    return wishes.store_rows and not wishes.given


def _without_a_race(points: int, length: float, wishes: Wishes, can_weigh: bool) -> list[str]:
    """The members to use if the table is too small for a race, or the run too short. None otherwise."""
    hurried = clock().seconds_left() < SHORTEST_RACE_SECONDS
    if points >= FEW_ROWS and length >= SHORTEST_TRIAL and not hurried:
        return []
    if _may_be_exact(wishes) and points < (SMALL_TABLE_ROWS if hurried else FEW_ROWS):
        return [EXACT]
    if points >= FEW_ROWS and hurried and not wishes.given:
        return ["deep"]
    if points >= FEW_ROWS:
        return ["turned"]
    return ["simple"] if "num_experts" in wishes.given else ["single", "simple"][: 1 + can_weigh]


def _sized(plan: Plan, name: str, among: list[str], rows: int) -> Recipe:
    trained = {other: RECIPES[other].network for other in among if other != EXACT}
    given = plan.wishes.given if name in shaped(trained) else {}
    return RECIPES[name].sized(rows, given, plan.run.partitions)


def _share_of_variance(plan: Plan, component: int) -> float:
    """Of the targets that it is part of."""
    basis = plan.basis
    return float((basis.loadings[component] / basis.scale).square().mean()) if basis.compressed else 1.0


def _exact_work(plan: Plan) -> float:
    return EXACT_WORK * min(plan.rows, exact_fit.MAX_POINTS) / 1000


def _training_work(plan: Plan, efforts: list[Efforts]) -> float:
    """A network's full run has three heads, and takes about twice as long a step as its trial."""
    total = 0.0
    for name, effort in (
        (name, effort) for chosen in efforts for name, effort in chosen.items() if name != EXACT
    ):
        steps = default_steps(plan.rows, 1024, effort * RECIPES[name].effort)
        total += (
            2 * steps / race.NETWORK_STEPS / len(efforts)
            if RECIPES[name].network
            else steps / race.EXPERT_STEPS
        )
    return total


def _exact_fit(plan: Plan, found: SortedRows, component: int, share: float) -> exact_fit.ExactFit:
    """All components' together may take this `share` of the time."""
    if component in plan.exact_fits:
        return plan.exact_fits[component]
    with clock().part(
        share / len(plan.components), "Fitting an exact GP", _exact_work(plan) / len(plan.components)
    ):
        return _new_exact_fit(plan, found, component)


def _new_exact_fit(plan: Plan, found: SortedRows, component: int) -> exact_fit.ExactFit:
    rows, categories = plan.for_exact(found, component), plan.data.columns.categories
    if not plan.exact_fits:
        return exact_fit.fit_exact(rows, plan.support, categories)
    lead, minor = next(iter(plan.exact_fits.values())), _share_of_variance(plan, component) < MINOR_SHARE
    return exact_fit.follow(lead.member, rows, plan.support, flexible=not minor)


def _add_members(plan: Plan, efforts: list[Efforts], raced: race.Race | None) -> None:
    networks: dict[str, Network] = {}
    training = _training_work(plan, efforts)
    unfitted = any(EXACT in chosen for chosen in efforts) and not plan.exact_fits
    clock().expect(training + unfitted * _exact_work(plan))
    for component, chosen in enumerate(efforts):
        for name, effort in chosen.items():
            if name == EXACT:
                plan.add_exact(
                    _exact_fit(plan, plan.found, component, 0.3 if training else 0.5), component, plan.model
                )
                continue
            recipe, full_name = _sized(plan, name, list(chosen), plan.rows), member_name(name, component)
            member = raced and raced.carried_over(full_name, recipe)
            sizes = recipe.network_sizes(plan.rows, len(efforts))
            member = member or plan.starter.build(recipe, sizes, component, networks.get(name))
            if member.network:
                networks[name] = member.network
            plan.model.add(full_name, member)
            plan.entries[full_name] = Entry(recipe, effort)


def _add_winners(plan: Plan, points: int, length: float) -> None:
    found, wishes = plan.found, plan.wishes
    if not plan.data.val:
        # The race still needs rows to judge by.
        spare = torch.arange(len(found.tier)) >= len(found.tier) - min(len(found.tier) // 10, 2000)
        found = found._replace(tier=torch.where(spare, Tier.NEAR, found.tier))
    starter = plan.starter.on(found.learned(released=False))
    running = race.Race(starter, found, plan.holdout, plan.empty_model(), length, plan.run.device)
    all_exact = _may_be_exact(wishes) and points <= exact_fit.MAX_POINTS
    small = all_exact and points < SMALL_TABLE_ROWS
    heats = dict.fromkeys(race.ON_SMALL_TABLES if small else race.BESIDE_EXACT) if all_exact else race.HEATS
    likely = 0 if small else _training_work(plan, [{"deep": 1.0}])
    clock().expect(length * len(heats) + (_exact_work(plan) if all_exact else SKETCH_WORK) + likely)
    networks = [name for name in heats if RECIPES[name].network and not wishes.given]
    alone = {name: relative for name, relative in heats.items() if not RECIPES[name].network}
    log.info(f"Trying {', '.join([EXACT] * _may_be_exact(wishes) + networks + list(alone))}.")
    for component in plan.components if _may_be_exact(wishes) else []:
        if all_exact:
            plan.add_exact(_exact_fit(plan, found, component, 0.4), component, running.model)
        else:
            rows = found.pick(found.tier == Tier.TRAINING).component(component)
            with clock().part(
                race.TRIAL_TIME_SHARE / len(plan.components),
                "Trying exact",
                SKETCH_WORK / len(plan.components),
            ):
                running.enter_unjudged(component, exact_fit.sketch(rows, plan.data.columns.categories))
    for name in networks:
        running.enter(name, _for_trial(plan, name), plan.components)
    verdicts = _with_experts_alone(plan, running, alone, everywhere=not networks)
    efforts = race.efforts_for(verdicts, race.MIN_SHARE_ON_SMALL_TABLES if small else race.MIN_SHARE)
    if not plan.data.val:
        efforts = [{next(iter(chosen)): 1.0} for chosen in efforts]
    for component in plan.components[:SHOWN_RACES]:
        race.report(
            verdicts[component], efforts[component], plan.label(component) if len(efforts) > 1 else None
        )
    race.explain(efforts)
    _add_members(plan, efforts, running)


def _for_trial(plan: Plan, name: str) -> Recipe:
    rows = min(plan.rows, race.MAX_ROWS)
    return race.for_trial(
        _sized(plan, name, [name], rows), RECIPES[name].sized(rows, {}, plan.run.partitions)
    )


def _with_experts_alone(
    plan: Plan, running: race.Race, heats: dict[str, str | None], everywhere: bool
) -> list[Verdict]:
    verdicts, hardest = [], 0.0
    for component in plan.components:
        verdict = running.verdict(component) if component and not everywhere else None
        weight = math.sqrt(_share_of_variance(plan, component))
        if verdict is None or weight * verdict.together > HARDER * hardest:
            for name in heats:
                running.enter(name, _for_trial(plan, name), [component])
            verdict = running.verdict(component)
            (earned,) = race.efforts_for([verdict])
            for relative in filter(None, map(heats.get, earned)):
                running.enter(relative, _for_trial(plan, relative), [component])
                verdict = running.verdict(component)
            leader = next(iter(earned))
            hardest, everywhere = max(hardest, weight * verdict.together), everywhere or leader in heats
        verdicts.append(verdict)
    return verdicts
