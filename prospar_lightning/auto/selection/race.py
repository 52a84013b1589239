"""Comparing the candidates: each has two short rounds, and those that would earn weight in a blend go on."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch

from prospar_lightning.auto.blend.outputs import member_name, recipe_of
from prospar_lightning.auto.calibration.held_out import HeldOut
from prospar_lightning.auto.calibration.outcomes import calibrator_for
from prospar_lightning.auto.holdout.rows import count_held_groups
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.exact.levels import is_coarse_grid
from prospar_lightning.auto.members.member import Member, Task
from prospar_lightning.auto.plan import Plan
from prospar_lightning.auto.schedule import GROWTH
from prospar_lightning.auto.selection import rule
from prospar_lightning.auto.selection.candidates import SMALL_TABLE_POINTS, Facts, candidates_for
from prospar_lightning.auto.selection.rule import Standing
from prospar_lightning.auto.selection.trial import Trial
from prospar_lightning.gp.observations import Split

log = logging.getLogger(__name__)

# Candidates are compared on this many held-out rows of each kind.
COMPARED_ROWS = 2000
# A fit with fewer steps or seconds than these has no room for a race.
FEWEST_STEPS, FEWEST_SECONDS = 400, 15
# Smaller tables get shorter trials, as they do shorter runs. So does a low effort, down to this share.
FULL_TRIAL_ROWS, SHORTEST_TRIAL = 4000, 1 / 3
SHOWN_COMPONENTS = 5


class Winner(NamedTuple):
    """A candidate that is to be a member of the model."""

    tried: Member | None = None  # the result of its trial, if it had one
    error: float | None = None  # on held-out rows, after that trial


# For each component, its winners by the names of their recipes.
Winners = list[dict[str, Winner]]


def compare_candidates(plan: Plan) -> Winners:
    """Return the recipes that the user named or, by default, the candidates that win a race."""
    options = plan.options
    if options.recipes:
        return [dict.fromkeys(options.recipes, Winner()) for _ in plan.components]
    if options.given:
        first = next(iter(options.given))
        log.info(f"--model.{first} asks for experts alone. --model.recipe can add others.")
    entrants = [_entrants(plan, component) for component in plan.components]
    if all(len(names) == 1 for names in entrants):
        return [dict.fromkeys(names, Winner()) for names in entrants]

    log.info(f"Trying {', '.join(dict.fromkeys(name for names in entrants for name in names))}.")
    race = Race(plan, entrants)
    earlier_errors = [rule.errors_of(kinds) for kinds in race.run_round(1 / GROWTH)]
    standings = [
        rule.standings(kinds, errors, race.rounds_left(component))
        for component, (kinds, errors) in enumerate(zip(race.run_round(1.0), earlier_errors, strict=True))
    ]
    chosen = choose_winners(standings, can_blend=plan.data.val is not None)
    for component, standing in enumerate(standings):
        # The held-out rows would reward the other members for learning the groups' offsets as if they were f.
        chosen[component] = [name for name in standing if race.model.members[name].has_offsets] or chosen[
            component
        ]
    _report(plan, standings, chosen)
    return [
        {recipe_of(name): Winner(race.model.members[name], standing[name].error) for name in names}
        for standing, names in zip(standings, chosen, strict=True)
    ]


def _entrants(plan: Plan, component: int) -> list[str]:
    """Return the candidates for one component, or a single one if there is no room to compare them."""
    rows, run = plan.found.rows, plan.run
    points = round(plan.sizing.points * rows.component(component).rows / rows.rows)
    has_exact_rows = plan.found.component(component).has_exact_rows
    facts = Facts(points, plan.options, plan.task.holes, is_coarse_grid(rows.x, plan.support), has_exact_rows)
    names = candidates_for(facts)
    if len(names) == 1:
        return names
    steps = run.step_limit(min(len(plan.data.rows), run.batch_size or 1024)) or math.inf
    if run.budget.seconds_left() < FEWEST_SECONDS:
        # A network needs no compiled code, and does well on most large tables.
        preferred = ["exact" if facts.exact_takes(SMALL_TABLE_POINTS) else "deep", "turned"]
    elif steps < FEWEST_STEPS or (facts.is_tiny and not plan.data.val):
        preferred = ["exact" if facts.is_tiny else "turned"]
        names = [*names, "turned"] if plan.options.is_gaussian and not facts.is_tiny else names
    else:
        return names
    return [next((name for name in preferred if name in names), names[0])]


class Race:
    """Runs the trials of the `entrants`, which are the names of the candidates for each component."""

    def __init__(self, plan: Plan, entrants: list[list[str]]) -> None:
        self.plan = plan
        self.entrants = entrants
        self.task = plan.task if plan.data.val else _with_spare_rows(plan.task)
        self.model = plan.empty_model()
        by_rows = math.sqrt(plan.sizing.points / FULL_TRIAL_ROWS)
        self.length = max(SHORTEST_TRIAL, min(1.0, by_rows, math.sqrt(plan.options.effort)))

    def run_round(self, share: float) -> list[list[HeldOut]]:
        """Give every candidate this `share` of a trial, and return each component's held-out predictions."""
        names = list(dict.fromkeys(name for names in self.entrants for name in names))
        # The first components of all candidates are shared out among the ranks. The others need a sibling.
        firsts = {name: self._submit(name, share, self._sets(name)[0], None) for name in names}
        pending: list[Callable[[], dict[str, Member]]] = []
        for name, get_members in firsts.items():
            members = get_members()
            sibling = next(iter(members.values()))
            pending += [partial(dict, members)]
            pending += [self._submit(name, share, further, sibling) for further in self._sets(name)[1:]]
        self.model = self.plan.empty_model()
        for get_members in pending:
            for full_name, member in get_members().items():
                self.model.add(full_name, member)
        return [self._comparison(component) for component in self.plan.components]

    def _sets(self, name: str) -> list[list[int]]:
        """Return the components that a candidate is tried for, in sets that train together."""
        components = [component for component, names in enumerate(self.entrants) if name in names]
        return [components] if kinds.recipes()[name].shared else [[component] for component in components]

    def _submit(
        self, name: str, share: float, components: list[int], sibling: Member | None
    ) -> Callable[[], dict[str, Member]]:
        plan = self.plan
        recipe = kinds.recipes()[name].for_trial(plan.sizing, share)
        steps = math.ceil(self.length * recipe.trial_steps)
        trial = Trial(name, recipe, steps, self.task, plan.run, plan.options.learning_rate_scale)
        earlier = dict(self.model.members)
        tried = {component: earlier.get(member_name(name, component)) for component in components}
        return plan.run.team.submit(partial(trial.members, tried, sibling))

    def _comparison(self, component: int) -> list[HeldOut]:
        blend, holdout = self.model.blend(component).to(self.plan.run.device), self.plan.holdout
        found = self.task.rows.component(component)
        # A scarce target may have no held-out rows. It then has only one candidate, which wins anyway.
        held_out = found.held_out(released=False) or {"rows": found.rows}
        held_out = {kind: rows.pick(slice(COMPARED_ROWS)) for kind, rows in held_out.items()}
        calibrator = calibrator_for(blend, held_out, count_held_groups(found, holdout), holdout.holes)
        calibrator.calibrate_members()
        blend.cpu()  # The rest of the planning shares its support and its members.
        return calibrator.comparison()

    def rounds_left(self, component: int) -> dict[str, float]:
        """Return how many more rounds of growing length it would take each candidate to finish."""
        sampled_share = min(1, self.task.rows.rows.rows / self.task.total_rows)
        left = {}
        for name in self.entrants[component]:
            recipe = kinds.recipes()[name]
            work = recipe.work_beyond_trial(self.plan.sizing, sampled_share)
            if recipe.trained or work > 1:
                left[member_name(name, component)] = math.log(max(1, work), GROWTH)
        return left


def _with_spare_rows(task: Task) -> Task:
    """Hold out the end of the sample for the race alone, since the user wants no rows held out."""
    count = len(task.rows.split)
    spare = torch.arange(count) >= count - min(count // 10, COMPARED_ROWS)
    split = torch.where(spare, Split.HELD_OUT_ROWS, task.rows.split)
    return replace(task, rows=task.rows._replace(split=split))


def choose_winners(standings: list[dict[str, Standing]], can_blend: bool) -> list[list[str]]:
    """Return the members that go on for each component, best first. Without a blend, only the best does.

    A network's full run averages several anyway, so only the recipe whose networks have the lowest errors
    goes on, with the weight of all.
    """
    recipes = kinds.recipes()
    totals: dict[str, float] = {}
    for standing in standings:
        for name, own in standing.items():
            if recipes[recipe_of(name)].shared:
                totals[recipe_of(name)] = totals.get(recipe_of(name), 0) + math.log(own.error + 1e-300)
    chosen = []
    for standing in standings:
        networks = [name for name in standing if recipe_of(name) in totals]
        pooled = {name: own for name, own in standing.items() if name not in networks}
        if networks:
            best = min(networks, key=lambda name: totals[recipe_of(name)])
            pooled[best] = standing[best]._replace(weight=sum(standing[name].weight for name in networks))
        first, *others = sorted(pooled, key=lambda name: pooled[name].doubt - pooled[name].weight)
        chosen.append([first, *(name for name in others if can_blend and pooled[name].is_worth_keeping)])
    return chosen


def _report(plan: Plan, standings: list[dict[str, Standing]], chosen: list[list[str]]) -> None:
    for component, standing in enumerate(standings[:SHOWN_COMPONENTS]):
        lines = [f"For {plan.label(component)}:"] if len(standings) > 1 else []
        lines.append(f"  {'recipe':<8}{'error':>10}{'last fall':>11}{'weight':>8}{'goes on':>10}")
        for name, (error, fall, weight, _) in sorted(standing.items(), key=lambda item: item[1].error):
            verdict = "yes" if name in chosen[component] else "no"
            lines.append(
                f"  {recipe_of(name):<8}{error:>10.4g}{-math.expm1(-fall):>11.0%}{weight:>8.0%}{verdict:>10}"
            )
        log.info("\n".join(lines))
    recipes = "+".join(dict.fromkeys(recipe_of(name) for names in chosen for name in names))
    measure = "the geometric mean of RMSE and CRPS" if plan.options.is_gaussian else "exp(−log density)"
    log.info(
        f"The error is {measure} on held-out rows. The weight is that in the best blend, now or once the "
        f"errors have fallen further. --model.recipe {recipes} skips this comparison."
    )
