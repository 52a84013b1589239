"""Choosing the members: train a few candidates briefly, and see what weight each earns in their blend."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch

from prospar_lightning.auto import timetable
from prospar_lightning.auto.blend.outputs import member_name, recipe_of
from prospar_lightning.auto.calibration.validation import Answers, Ranking, Validator
from prospar_lightning.auto.holdout.rows import count_held_groups
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.member import Member
from prospar_lightning.auto.members.recipe import TRIAL_ROWS, Recipe
from prospar_lightning.auto.plan import Plan
from prospar_lightning.auto.selection.trial import Trial
from prospar_lightning.gp.observations import Split, SplitRows
from prospar_lightning.hashing import row_hashes
from prospar_lightning.team import team

log = logging.getLogger(__name__)


# A candidate with less weight than this is not worth its time.
MIN_SHARE = 0.15
# All members together get at most this many full runs.
MOST_RUNS = 1.5
# A trial that is this many times shorter shows how fast a candidate learns.
SHORTER = 4


def _without(hashes: np.ndarray, read: Callable[[], SplitRows]) -> SplitRows:
    """A block with the rows of these inputs held out."""
    block = read()
    held = torch.from_numpy(np.isin(row_hashes(block.rows.x.numpy(), 0), hashes))
    return block._replace(split=torch.where(held, Split.HELD_OUT_ROWS, block.split))


class Race:
    """Trials take `length` times their usual steps."""

    def __init__(self, plan: Plan, length: float) -> None:
        self.plan, self.length, self.task = plan, length, plan.task
        if not plan.data.val:
            # The race still needs rows to compare by.
            count = len(plan.found.split)
            spare = torch.arange(count) >= count - min(count // 10, 2000)
            split = torch.where(spare, Split.HELD_OUT_ROWS, plan.found.split)
            rows, held = plan.found._replace(split=split), row_hashes(plan.found.rows.x[spare].numpy(), 0)
            stream = [partial(_without, held, read) for read in plan.task.stream]
            self.task = replace(plan.task, rows=rows, stream=stream)
        self.model = plan.empty_model()  # of the candidates so far
        self.recipes: dict[str, Recipe] = {}
        self.answers: dict[int, Answers] = {}  # by component
        self.begun: dict[str, Callable[[], dict[str, Member]]] = {}  # by the first of a trial's members

    def _trial(self, name: str, entered: int) -> Trial:
        plan = self.plan
        recipe, rate_scale = kinds.recipes()[name].for_trial(plan.sizing), plan.options.learning_rate_scale
        return Trial(name, recipe, self.length, self.task, plan.run, rate_scale, entered)

    def _new(self, name: str, components: Sequence[int] | None) -> list[list[int]]:
        """The components that it has not run for, in groups that train together."""
        among = self.plan.components if components is None else components
        new = [component for component in among if member_name(name, component) not in self.recipes]
        return [new] if new and kinds.recipes()[name].shared else [[component] for component in new]

    def begin(self, name: str, components: Sequence[int] | None = None) -> None:
        """Let other ranks start on what `enter` will be asked for. Further components wait for a sibling."""
        groups, sibling = self._new(name, components), self.model.sibling(name)
        for group in groups if sibling else groups[:1]:
            if (first := member_name(name, group[0])) not in self.begun:
                trial = self._trial(name, len(self.plan.components if components is None else components))
                self.begun[first] = team().submit(partial(trial.members, group, sibling))

    def enter(self, name: str, components: Sequence[int] | None = None) -> None:
        """For all components by default."""
        trial = self._trial(name, len(self.plan.components if components is None else components))
        for done, group in enumerate(self._new(name, components)):
            if done == 1:
                self.begin(name, components)
            begun = self.begun.pop(member_name(name, group[0]), None)
            members = begun() if begun else trial.members(group, self.model.sibling(name))
            for full_name, member in members.items():
                self.plan.add(self.model, full_name, member)
                self.recipes[full_name] = trial.recipe

    @cached_property
    def shorter(self) -> "Race":
        return Race(self.plan, self.length / SHORTER)

    def ranking(self, component: int, without: str | None = None) -> Ranking:
        """By recipe."""
        blend, holdout = self.model.blend(component).to(self.plan.run.device), self.plan.holdout
        for name, share in blend.shares.items():
            share.weight.fill_(recipe_of(name) != without)
        found = self.task.rows.component(component)
        # A scarce target may have no held-out rows. Its ranking is then flattered, and is not used.
        validator = Validator(
            blend,
            found.held_out(released=False) or {"rows": found.rows},
            count_held_groups(found, holdout),
            self.answers.get(component),
        )
        self.answers[component] = validator.raw
        validator.calibrate(holes=holdout.holes)
        ranking = validator.weigh()
        blend.cpu()  # the rest of the planning shares its support and its members
        return ranking

    def projected(self, name: str) -> list[float]:
        """A candidate's error in each component after its full run, if it falls as a power of the work.

        Real curves flatten (Viering and Loog 2023), so this flatters it.
        """
        plan, trial, full = self.plan, self.recipes[name], kinds.recipes()[name].sized(self.plan.sizing)
        self.shorter.enter(name)
        batch = plan.run.batch_size or timetable.preferred_batch_size(full, plan.rows)
        steps = plan.run.step_limit(batch) or timetable.default_steps(full, plan.rows, batch, 1.0)
        tried = self.length * trial.trial_steps * trial.batch_size(min(plan.rows, TRIAL_ROWS))
        more = math.log(max(1, steps * batch / tried), SHORTER)
        errors = ([race.ranking(c).scores[name] for race in (self.shorter, self)] for c in plan.components)
        return [late * min(1, late / early) ** more for early, late in errors]

    def tried(self, name: str, recipe: Recipe) -> Member | None:
        """The candidate of this name, if its trial had this very recipe."""
        return self.model.members[name] if self.recipes.get(name) == recipe else None


def report(ranking: Ranking, efforts: dict[str, float], label: str | None) -> None:
    lines = [f"For {label}:"] if label else []
    lines.append(f"  {'recipe':<8}{'error':>10}{'weight':>8}{'goes on':>10}")
    for name, score in sorted(ranking.scores.items(), key=lambda item: item[1]):
        effort = f"{efforts[name]:.0%}" if name in efforts else "no"
        lines.append(f"  {name:<8}{score:>10.4g}{ranking.shares.get(name, 0):>8.0%}{effort:>10}")
    log.info("\n".join(lines))


def explain(efforts: list[dict[str, float]]) -> None:
    recipes = "+".join(dict.fromkeys(name for chosen in efforts for name in chosen))
    log.info(
        "The error is the geometric mean of RMSE and CRPS on held-out rows. The weights, in the best blend, "
        f"decide how much of its full run each gets. --model.recipe {recipes} skips this."
    )


def efforts_for(rankings: list[Ranking], least: float = MIN_SHARE) -> list[dict[str, float]]:
    """For each component, the candidates that go on, best first, each with its share of a full run.

    A network's full run averages several anyway, so only one goes on, with the weight of all.
    """
    recipes = kinds.recipes()
    networks = [name for name in recipes if recipes[name].shared]
    network = max(networks, key=lambda name: sum(ranking.shares.get(name, 0) for ranking in rankings))
    efforts = []
    for ranking in rankings:
        shares = {name: share for name, share in ranking.shares.items() if name not in networks}
        shares[network] = sum(ranking.shares.get(name, 0) for name in networks)
        best = max(shares.values())
        shares = {
            name: share
            for name, share in shares.items()
            if share >= min(least if recipes[name].trained else MIN_SHARE, best)
        }
        full = max(*shares.values(), sum(shares.values()) / MOST_RUNS)
        ranked = sorted(shares, key=shares.__getitem__, reverse=True)
        efforts.append({name: shares[name] / full if recipes[name].trained else 1.0 for name in ranked})
    return efforts
