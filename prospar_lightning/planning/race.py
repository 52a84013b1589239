"""Choosing the members: train a few candidates briefly, and see what weight each earns in their blend."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch

from prospar_lightning.checkpoint.schedule import Schedule
from prospar_lightning.data.holdout import Holdout
from prospar_lightning.gp.exact import ExactGP
from prospar_lightning.gp.grounded import GroundedExperts
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.outputs import Model, member_name
from prospar_lightning.planning import steps, timetable
from prospar_lightning.planning.clock import clock
from prospar_lightning.planning.judging import Answers, Judge, Verdict
from prospar_lightning.planning.recipes import EXACT, RECIPES, Recipe
from prospar_lightning.planning.rows import SortedRows
from prospar_lightning.planning.start import Starter, experts_for_network

log = logging.getLogger(__name__)

MAX_ROWS = 60_000
# These take about as long as each other.
EXPERT_STEPS, NETWORK_STEPS = 300, 800
# Each candidate of the first heat, and its near relative, which runs only if the first earns weight.
HEATS = {"deep": None, "curved": None, "turned": None, "rough": "grainy"}
# A full exact GP already has curves for its inputs, and detail at every scale.
BESIDE_EXACT = ("deep", "turned")
# On a small table a second member would double the wait, so it must be the better one.
ON_SMALL_TABLES, MIN_SHARE_ON_SMALL_TABLES = ("deep",), 0.5
# A candidate with less weight than this is not worth its time.
MIN_SHARE = 0.15
# All members together get at most this many full runs.
MOST_RUNS = 1.5
MIN_TRIAL_RATE = 0.04
# Under a time limit, a trial gets this share of it, but always takes this many steps.
TRIAL_TIME_SHARE, FEWEST_STEPS = 0.06, 30


def train_briefly(model: Model, recipe: Recipe, sample: Observations, length: float, seed: int) -> None:
    """The model's members, all of one recipe, for `length` times the usual trial, on their device."""
    count, rows = round(length * (NETWORK_STEPS if recipe.network else EXPERT_STEPS)), sample.rows
    stages = list(timetable.stages(list(model.members), recipe, 0, count, 1, fresh=True))
    schedule = Schedule(stages[-1].stop, timetable.preferred_batch_size(recipe, rows), stages)
    optimizer, generator = steps.StageOptimizer(model), torch.Generator().manual_seed(seed)
    device, sizes = (
        model.members[stages[0].member].gp.log_noise.device,
        steps.Sizes(rows, schedule.batch_size),
    )
    on_device = sample.to(device)
    batches: list[torch.Tensor] = []
    step, waiting = 0, [stage for stage in stages if recipe.network and stage.part == "experts"]
    while step < schedule.steps:
        while waiting and waiting[0].start <= step:
            member = model.members[waiting.pop(0).member]
            member.load_state_dict(experts_for_network(member, sample, seed))
        if not batches:
            order = torch.randperm(rows, generator=generator).to(device)
            batches = list(order.split(schedule.batch_size)[: rows // schedule.batch_size])
        batch = on_device.pick(batches.pop())
        optimizer.pace(schedule, step)
        for stage in schedule.active(step):
            steps.stage_loss(model.members[stage.member], stage, step, batch, sizes).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        # A trial that is short of time skips ahead, and so still ends at a low rate.
        gone = min(1, clock().tick(step / schedule.steps))
        step = max(step + 1, min(int(gone * schedule.steps), step + 1 + schedule.steps // FEWEST_STEPS))


@dataclass
class Race:
    starter: Starter
    found: SortedRows
    holdout: Holdout
    model: Model  # of the candidates so far
    length: float  # of each trial, as a share of the usual
    device: str
    recipes: dict[str, Recipe] = field(default_factory=dict)
    unjudged: set[str] = field(default_factory=set)  # exact members that come without error bars
    heard: dict[int, Answers] = field(default_factory=dict)  # by component

    def enter(self, name: str, recipe: Recipe, components: Sequence[int]) -> None:
        sample, trial = self.starter.sample.pick(slice(MAX_ROWS)), Model(self.model.support, self.model.basis)
        sizes, network = recipe.network_sizes(sample.rows, len(components)), None
        for component in components:
            member = self.starter.build(recipe, sizes and sizes | {"heads": 1}, component, network)
            network, full_name = member.network, member_name(name, component)
            trial.add(full_name, member.to(self.device))
            self.model.add(full_name, member)
            self.recipes[full_name] = recipe
        with torch.enable_grad(), clock().part(TRIAL_TIME_SHARE, f"Trying {name}", self.length):
            train_briefly(trial, recipe, sample, self.length, self.starter.seed)

    def enter_unjudged(self, component: int, member: ExactGP) -> None:
        self.model.add(member_name(EXACT, component), member)
        self.unjudged.add(member_name(EXACT, component))

    def verdict(self, component: int) -> Verdict:
        """By recipe."""
        blend, found = self.model.blend(component).to(self.device), self.found.component(component)
        for share in blend.shares.values():
            share.weight.fill_(1)
        judge = Judge(
            blend,
            found.near(released=False),
            found.far(),
            found.far_groups(self.holdout),
            self.heard.get(component),
        )
        self.heard[component] = judge.raw
        judge.calibrate(bool(self.holdout.patch_radii), self.unjudged)
        verdict = judge.weigh()
        blend.cpu()  # the rest of the planning shares its support and its exact members
        return verdict

    def carried_over(self, name: str, recipe: Recipe) -> GroundedExperts | None:
        """A candidate's experts, if they can go on as they are."""
        same = not recipe.network and self.recipes.get(name) == recipe
        return self.model.members[name] if same else None


def report(verdict: Verdict, efforts: dict[str, float], label: str | None) -> None:
    lines = [f"For {label}:"] if label else []
    lines.append(f"  {'recipe':<8}{'error':>10}{'weight':>8}{'goes on':>10}")
    for name, score in sorted(verdict.scores.items(), key=lambda item: item[1]):
        effort = f"{efforts[name]:.0%}" if name in efforts else "no"
        lines.append(f"  {name:<8}{score:>10.4g}{verdict.shares.get(name, 0):>8.0%}{effort:>10}")
    log.info("\n".join(lines))


def explain(efforts: list[dict[str, float]]) -> None:
    recipes = "+".join(dict.fromkeys(name for chosen in efforts for name in chosen))
    log.info(
        "The error is the geometric mean of RMSE and CRPS on held-out rows. The weights, in the best blend, "
        f"decide how much of its full run each gets. --model.recipe {recipes} skips this."
    )


def efforts_for(verdicts: list[Verdict], least: float = MIN_SHARE) -> list[dict[str, float]]:
    """For each component, the candidates that go on, best first, each with its share of a full run.

    A network's full run averages several anyway, so only one goes on, with the weight of all.
    """
    networks = [name for name in RECIPES if RECIPES[name].network]
    network = max(networks, key=lambda name: sum(verdict.shares.get(name, 0) for verdict in verdicts))
    efforts = []
    for verdict in verdicts:
        shares = {name: share for name, share in verdict.shares.items() if name not in networks}
        shares[network] = sum(verdict.shares.get(name, 0) for name in networks)
        best = max(shares.values())
        shares = {
            name: share
            for name, share in shares.items()
            if share >= min(MIN_SHARE if name == EXACT else least, best)
        }
        full = max(*shares.values(), sum(shares.values()) / MOST_RUNS)
        ranked = sorted(shares, key=shares.__getitem__, reverse=True)
        efforts.append({name: 1.0 if name == EXACT else shares[name] / full for name in ranked})
    return efforts


def for_trial(recipe: Recipe, default: Recipe) -> Recipe:
    """Thousands of experts would starve on the race's rows, and a slow rate would hardly start."""
    count, rate = min(recipe.num_experts, default.num_experts), max(recipe.learning_rate, MIN_TRIAL_RATE)
    return replace(recipe, num_experts=count, learning_rate=rate)
