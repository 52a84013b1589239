"""Model selection: comparing the candidate models in short training runs, to choose those to be blended.

There are two rounds, of which the second does `GROWTH` times the work of the first. The fall of a candidate's
held-out error between them shows what a full run would bring. The candidates that would earn weight in a
blend go on. `automatic_fit` calls `compare_candidates`, and passes the result to `start_winners`.
"""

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
from prospar_lightning.auto.selection.candidates import SMALL_TABLE_POINTS, TableFacts, candidates_for
from prospar_lightning.auto.selection.rule import Standing
from prospar_lightning.auto.selection.short_run import ShortRun
from prospar_lightning.gp.observations import Split

log = logging.getLogger(__name__)

# Candidates are compared on this many held-out rows of each kind.
COMPARED_ROWS = 2000
# A fit that is limited to fewer steps than this has no room for model selection.
FEWEST_STEPS = 400
# Nor has a fit with fewer seconds left than this.
FEWEST_SECONDS = 15
# A table with fewer distinct rows than this gets shorter runs in model selection, as it does in training.
FULL_LENGTH_ROWS = 4000
# A small table or a low effort cuts the short runs to no less than this share of their steps.
LEAST_LENGTH = 1 / 3
# The comparison is printed for at most this many components of the targets.
SHOWN_COMPONENTS = 5


class Winner(NamedTuple):
    """A model that was chosen for the blend, with the result of its short trial run if it had one."""

    tried: Member | None = None  # the model that its short run left, if it had one
    error: float | None = None  # that model's error on held-out rows


# This list has the winners for each component of the targets, by the names of their recipes.
Winners = list[dict[str, Winner]]


def compare_candidates(plan: Plan) -> Winners:
    """Choose the models to be blended for each component (a target, or a principal component of many).

    They are those that the user named in the option `recipe` or, by default, the candidates that do best in
    two short training runs each. No runs are needed if every component has only one candidate. Returns a
    dictionary of the winners, by name, for each component.
    """
    options = plan.options
    if options.recipes:
        return [dict.fromkeys(options.recipes, Winner()) for _ in plan.components]
    if options.given:
        first = next(iter(options.given))
        log.info(f"--model.{first} asks for experts alone. --model.recipe can add others.")
    candidates = [_candidates_to_try(plan, component) for component in plan.components]
    if all(len(names) == 1 for names in candidates):
        return [dict.fromkeys(names, Winner()) for names in candidates]

    log.info(f"Trying {', '.join(dict.fromkeys(name for names in candidates for name in names))}.")
    selection = ModelSelection(plan, candidates)
    first_round = selection.run_round(1 / GROWTH)
    earlier_errors = [rule.errors_of(predictions) for predictions in first_round]
    second_round = selection.run_round(1.0)
    standings = [
        rule.standings(predictions, errors, selection.rounds_left(component))
        for component, (predictions, errors) in enumerate(zip(second_round, earlier_errors, strict=True))
    ]
    chosen = choose_winners(standings, can_blend=plan.data.val is not None)
    for component, standing in enumerate(standings):
        # A candidate that has found an offset in each group of rows stands alone. The held-out rows would
        # reward the others for learning those offsets as if they were part of f.
        with_offsets = [name for name in standing if selection.model.members[name].has_offsets]
        if with_offsets:
            chosen[component] = with_offsets
    _report(plan, standings, chosen)
    return [
        {recipe_of(name): Winner(selection.model.members[name], standing[name].error) for name in names}
        for standing, names in zip(standings, chosen, strict=True)
    ]


def _candidates_to_try(plan: Plan, component: int) -> list[str]:
    """Return the names of the models to compare for one component (a target, or a principal component).

    If there is too little time, or there are too few steps or rows for a comparison, only one name is
    returned.
    """
    rows = plan.found.rows
    run = plan.run
    points = round(plan.sizing.points * rows.component(component).rows / rows.rows)
    has_exact_rows = plan.found.component(component).has_exact_rows
    facts = TableFacts(
        points, plan.options, plan.task.holes, is_coarse_grid(rows.x, plan.support), has_exact_rows
    )
    names = candidates_for(facts)
    if len(names) == 1:
        return names
    steps = run.step_limit(min(len(plan.data.rows), run.batch_size or 1024)) or math.inf
    if run.budget.seconds_left() < FEWEST_SECONDS:
        # A network needs no compiled code, and does well on most large tables.
        preferred = ["exact" if facts.exact_takes(SMALL_TABLE_POINTS) else "deep", "turned"]
    elif steps < FEWEST_STEPS or (facts.is_tiny and not plan.data.val):
        preferred = ["exact" if facts.is_tiny else "turned"]
        if plan.options.is_gaussian and not facts.is_tiny:
            names = [*names, "turned"]
    else:
        return names
    return [next((name for name in preferred if name in names), names[0])]


class ModelSelection:
    """Trains the candidate models briefly, so that they can be compared on held-out rows.

    In each round, every candidate has one short run for each component that it is tried for. A component is a
    target, or a principal component of many targets.

    Args:
        plan: The rows and the settings of the fit.
        candidates: For each component of the targets, the names of the models to compare.

    Attributes:
        model: Holds every candidate as the latest round left it.
        length: The factor by which a small table or a low effort shortens the runs.
    """

    def __init__(self, plan: Plan, candidates: list[list[str]]) -> None:
        self.plan = plan
        self.candidates = candidates
        self.task = plan.task if plan.data.val else _with_spare_rows(plan.task)
        self.model = plan.empty_model()
        by_rows = math.sqrt(plan.sizing.points / FULL_LENGTH_ROWS)
        self.length = max(LEAST_LENGTH, min(1.0, by_rows, math.sqrt(plan.options.effort)))

    def run_round(self, share: float) -> list[list[HeldOut]]:
        """Train every candidate model briefly, and return their predictions for the held-out rows.

        The result has a list for each target or principal component, with an item for each kind of held-out
        row (scattered, or in groups). `share` is the work of these runs, as a share of that of the final
        round of model selection.
        """
        names = list(dict.fromkeys(name for names in self.candidates for name in names))
        # The runs for each candidate's first components are shared out among the ranks first. Those for its
        # other components must wait, because they start from a sibling, which is the member for the first.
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
        """Return the indices of the targets that the named model is tried for, in sets that train together.

        They form one set if their models share a neural network, and otherwise each is a set of its own. With
        many targets, principal components take the targets' place.
        """
        components = [component for component, names in enumerate(self.candidates) if name in names]
        return [components] if kinds.recipes()[name].shared else [[component] for component in components]

    def _submit(
        self, name: str, share: float, components: list[int], sibling: Member | None
    ) -> Callable[[], dict[str, Member]]:
        """Hand a short training run of the named model to a rank, and return a function that waits for it.

        That function returns, by name, a trained model for each of the `components` (targets, or principal
        components). `share` scales the work of the run. `sibling` is the same kind of model for an earlier
        component, from which the new ones may start.
        """
        plan = self.plan
        recipe = kinds.recipes()[name].for_short_run(plan.sizing, share)
        steps = math.ceil(self.length * recipe.short_run_steps)
        short_run = ShortRun(name, recipe, steps, self.task, plan.run, plan.options.learning_rate_scale)
        earlier = dict(self.model.members)
        tried = {component: earlier.get(member_name(name, component)) for component in components}
        return plan.run.team.submit(partial(short_run.members, tried, sibling))

    def _comparison(self, component: int) -> list[HeldOut]:
        """Calibrate the candidate models of one target or principal component, and predict the held-out rows.

        The result has the models' predictions for each kind of held-out row (scattered, or in groups).
        """
        blend = self.model.blend(component).to(self.plan.run.device)
        holdout = self.plan.holdout
        found = self.task.rows.component(component)
        # A scarce target may have no held-out rows. It then has only one candidate, which wins anyway.
        held_out = found.held_out(groups_joined=False) or {"rows": found.rows}
        held_out = {kind: rows.pick(slice(COMPARED_ROWS)) for kind, rows in held_out.items()}
        calibrator = calibrator_for(blend, held_out, count_held_groups(found, holdout), holdout.holes)
        calibrator.calibrate_members()
        blend.cpu()  # The rest of the planning runs on the CPU, and shares this blend's support and members.
        return calibrator.comparison()

    def rounds_left(self, component: int) -> dict[str, float]:
        """Return how far each candidate model's short run falls short of its full training, by name.

        The measure is the number of rounds, each `GROWTH` times the work of the one before, that would reach
        a full run. It need not be whole, and it serves to predict how much the error will still fall.
        `component` is the index of the target or principal component. A candidate with no more work to do is
        left out.
        """
        sampled_share = min(1, self.task.rows.rows.rows / self.task.total_rows)
        left = {}
        for name in self.candidates[component]:
            recipe = kinds.recipes()[name]
            work = recipe.work_over_short_run(self.plan.sizing, sampled_share)
            if recipe.trained or work > 1:
                left[member_name(name, component)] = math.log(max(1, work), GROWTH)
        return left


def _with_spare_rows(task: Task) -> Task:
    """Return a copy of the data and settings `task` in which the last rows are held out.

    A fit without validation rows compares its candidate models on these. They are a tenth of the rows, but at
    most `COMPARED_ROWS`.
    """
    count = len(task.rows.split)
    spare = torch.arange(count) >= count - min(count // 10, COMPARED_ROWS)
    split = torch.where(spare, Split.HELD_OUT_ROWS, task.rows.split)
    return replace(task, rows=task.rows._replace(split=split))


def choose_winners(standings: list[dict[str, Standing]], can_blend: bool) -> list[list[str]]:
    """Return the names of the candidate models to train and blend, with the best first.

    `standings` has the candidates' held-out errors and blend weights for each target or principal component,
    and the result has a list for each. Unless `can_blend`, only the best candidate is chosen. Of the
    candidates with neural networks, only the one with the lowest errors can be chosen, since its full run
    averages several networks anyway. It is credited with the weight of them all.
    """
    recipes = kinds.recipes()
    network_log_errors: dict[str, float] = {}
    for standing in standings:
        for name, result in standing.items():
            recipe = recipe_of(name)
            if recipes[recipe].shared:
                log_error = math.log(result.error + 1e-300)
                network_log_errors[recipe] = network_log_errors.get(recipe, 0) + log_error
    chosen = []
    for standing in standings:
        networks = [name for name in standing if recipe_of(name) in network_log_errors]
        pooled = {name: result for name, result in standing.items() if name not in networks}
        if networks:
            best = min(networks, key=lambda name: network_log_errors[recipe_of(name)])
            pooled[best] = standing[best]._replace(weight=sum(standing[name].weight for name in networks))
        first, *others = sorted(pooled, key=lambda name: pooled[name].doubt - pooled[name].weight)
        chosen.append([first, *(name for name in others if can_blend and pooled[name].is_worth_keeping)])
    return chosen


def _report(plan: Plan, standings: list[dict[str, Standing]], chosen: list[list[str]]) -> None:
    """Log a table of each candidate's error and weight, and say how to skip model selection next time."""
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
        f"The error is {measure} on held-out rows. The last fall is how much the longer of two short runs "
        "lowered it. The weight is the model's share in the best average of them all, either as they are or "
        "as forecast after more training, whichever share is larger. "
        f"--model.recipe {recipes} skips this comparison."
    )
