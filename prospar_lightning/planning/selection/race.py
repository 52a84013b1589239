"""Choosing the members: train a few candidates briefly, and see what weight each earns in their blend."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from prospar_lightning.gp import kinds
from prospar_lightning.gp.ensemble.outputs import Model, member_name, recipe_of
from prospar_lightning.gp.member import BatchSizes, Member
from prospar_lightning.gp.observations import Observations, Split, SplitRows
from prospar_lightning.gp.recipe import TRIAL_ROWS, Recipe
from prospar_lightning.hashing import row_hashes
from prospar_lightning.optim.budget import clock
from prospar_lightning.optim.schedules import Schedule
from prospar_lightning.planning import timetable
from prospar_lightning.planning.calibration.validation import Answers, Ranking, Validator
from prospar_lightning.planning.plan import Plan
from prospar_lightning.planning.splits.rows import count_held_groups
from prospar_lightning.planning.steps import StageOptimizer

log = logging.getLogger(__name__)


# A candidate with less weight than this is not worth its time.
MIN_SHARE = 0.15
# All members together get at most this many full runs.
MOST_RUNS = 1.5
# Under a time limit, a trial gets this share of it, but always takes this many steps.
TRIAL_TIME_SHARE, FEWEST_STEPS = 0.06, 30
# The share for the start of a candidate, which for some is all their fitting.
START_TIME_SHARE = 0.4
# A trial that is this many times shorter shows how fast a candidate learns.
SHORTER = 4


def train_briefly(model: Model, recipe: Recipe, sample: Observations, length: float, plan: Plan) -> None:
    """The model's members, all of one recipe, for `length` times the usual trial."""
    rows, device, seed = sample.rows, plan.run.device, plan.run.seed
    stages = list(recipe.stages(list(model.members), 0, round(length * recipe.trial_steps), 1, fresh=True))
    schedule = Schedule(stages[-1].stop, timetable.preferred_batch_size(recipe, rows), stages)
    optimizer, generator = (
        StageOptimizer(model, plan.options.learning_rate_scale),
        torch.Generator().manual_seed(seed),
    )
    on_device, sizes = sample.to(device), BatchSizes(rows, schedule.batch_size)
    batches: list[torch.Tensor] = []
    step, waiting = 0, [stage for stage in stages if stage.part == model.members[stage.member].late_part]
    while step < schedule.steps:
        while waiting and waiting[0].start <= step:
            member = model.members[waiting.pop(0).member]
            member.load_state_dict(member.restarted(sample, seed))
        if not batches:
            order = torch.randperm(rows, generator=generator).to(device)
            batches = list(order.split(schedule.batch_size)[: rows // schedule.batch_size])
        batch = on_device.pick(batches.pop())
        optimizer.pace(schedule, step)
        for stage in schedule.active(step):
            model.members[stage.member].loss(stage, step, batch, sizes).value.backward()
        optimizer.step()
        optimizer.zero_grad()
        # A trial that is short of time skips ahead, and so still ends at a low rate.
        gone = min(1, clock().tick(step / schedule.steps))
        step = max(step + 1, min(int(gone * schedule.steps), step + 1 + schedule.steps // FEWEST_STEPS))


def _without(hashes: np.ndarray, block: SplitRows) -> SplitRows:
    """The block with the rows of these inputs held out."""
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
            rows, stream = plan.found._replace(split=split), plan.task.stream
            held = row_hashes(rows.rows.x[spare].numpy(), 0)
            self.task = replace(
                plan.task, rows=rows, stream=stream and (lambda: (_without(held, b) for b in stream()))
            )
        self.model = plan.empty_model()  # of the candidates so far
        self.recipes: dict[str, Recipe] = {}
        self.answers: dict[int, Answers] = {}  # by component

    def enter(self, name: str, recipe: Recipe, components: Sequence[int]) -> None:
        trial = Model(self.model.support, self.model.basis)
        for component in components:
            full_name = member_name(name, component)
            with clock().part(
                START_TIME_SHARE / len(components), f"Trying {name}", recipe.start_work / len(components)
            ):
                member = kinds.member_class(recipe.kind).start(
                    recipe, self.task, component, self.model.sibling(name), None
                )
            trial.add(full_name, member)
            self.plan.add(self.model, full_name, member)
            self.recipes[full_name] = recipe
        if recipe.trained:
            trial.members.to(self.plan.run.device)
            with torch.enable_grad(), clock().part(TRIAL_TIME_SHARE, f"Trying {name}", self.length):
                train_briefly(trial, recipe, self.task.sample.pick(slice(TRIAL_ROWS)), self.length, self.plan)

    def ranking(self, component: int, without: str | None = None) -> Ranking:
        """By recipe."""
        blend, holdout = self.model.blend(component).to(self.plan.run.device), self.plan.holdout
        for name, share in blend.shares.items():
            share.weight.fill_(recipe_of(name) != without)
        found = self.task.rows.component(component)
        validator = Validator(
            blend,
            found.held_out(released=False),
            count_held_groups(found, holdout),
            self.answers.get(component),
        )
        self.answers[component] = validator.raw
        validator.calibrate(holes=bool(holdout.patch_radii))
        ranking = validator.weigh()
        blend.cpu()  # the rest of the planning shares its support and its members
        return ranking

    def projected(self, name: str) -> list[float]:
        """A candidate's error in each component after its full run, if it falls as a power of the work.

        Real curves flatten (Viering and Loog 2023), so this flatters it.
        """
        plan, trial, full = self.plan, self.recipes[name], kinds.recipes()[name].sized(self.plan.sizing)
        shorter = Race(plan, self.length / SHORTER)
        shorter.enter(name, trial, plan.components)
        batch = plan.run.batch_size or timetable.preferred_batch_size(full, plan.rows)
        steps = plan.run.step_limit(batch) or timetable.default_steps(full, plan.rows, batch, 1.0)
        tried = self.length * trial.trial_steps * trial.batch_size(min(plan.rows, TRIAL_ROWS))
        more = math.log(max(1, steps * batch / tried), SHORTER)
        errors = ([race.ranking(c).scores[name] for race in (shorter, self)] for c in plan.components)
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
