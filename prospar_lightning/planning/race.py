"""Choosing the members: train a few candidates briefly, and see what weight each earns in their blend."""

import logging
from dataclasses import dataclass, field, replace

import torch

from prospar_lightning.checkpoint.schedule import Schedule
from prospar_lightning.gp.blend import Blend
from prospar_lightning.gp.grounded import GroundedExperts
from prospar_lightning.gp.member import Member
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.support import Support
from prospar_lightning.planning import steps, timetable
from prospar_lightning.planning.judging import Judge, Verdict
from prospar_lightning.planning.recipes import EXACT, RECIPES, Recipe
from prospar_lightning.planning.start import Starter, experts_for_network

log = logging.getLogger(__name__)

MAX_ROWS = 60_000
# These take about as long as each other.
EXPERT_STEPS, NETWORK_STEPS = 300, 800
# Each candidate of the first heat, and its near relative, which runs only if the first earns weight.
HEATS = {"deep": None, "curved": None, "turned": None, "rough": "grainy"}
# A full exact GP already has curves for its inputs, and detail at every scale.
BESIDE_EXACT = ("deep", "turned")
# A candidate with less weight than this is not worth its time.
MIN_SHARE = 0.15
# All members together get at most this many full runs.
MOST_RUNS = 1.5
MIN_TRIAL_RATE = 0.04


def train_briefly(
    member: GroundedExperts, recipe: Recipe, sample: Observations, length: float, seed: int
) -> None:
    """For `length` times the usual trial, on the device that the member is on."""
    blend, rows = Blend({"trial": member}, Support.none(sample.x.shape[1])), sample.rows
    count = round(length * (NETWORK_STEPS if recipe.network else EXPERT_STEPS))
    stages = list(timetable.stages("trial", recipe, 0, count, 1, fresh=True))
    schedule = Schedule(stages[-1].stop, timetable.preferred_batch_size(recipe, rows), stages)
    optimizer, generator = steps.StageOptimizer(blend), torch.Generator().manual_seed(seed)
    device, sizes = member.gp.log_noise.device, steps.Sizes(rows, schedule.batch_size)
    on_device = sample.to(device)
    batches: list[torch.Tensor] = []
    for stage in stages:
        if recipe.network and stage.part == "experts":
            member.load_state_dict(experts_for_network(member, sample, seed))
        for step in range(stage.start, stage.stop):
            if not batches:
                order = torch.randperm(rows, generator=generator).to(device)
                batches = list(order.split(schedule.batch_size)[: rows // schedule.batch_size])
            optimizer.pace(schedule, step)
            steps.stage_loss(member, stage, step, on_device.pick(batches.pop()), sizes).loss.backward()
            optimizer.step()
            optimizer.zero_grad()


@dataclass
class Race:
    starter: Starter
    near: Observations
    far: Observations
    far_groups: int
    blend: Blend  # of the candidates so far
    length: float  # of each trial, as a share of the usual
    device: torch.device
    recipes: dict[str, Recipe] = field(default_factory=dict)
    unjudged: set[str] = field(default_factory=set)  # exact members that come without error bars

    def enter(self, name: str, recipe: Recipe) -> None:
        sample = self.starter.sample.pick(slice(MAX_ROWS))
        network = recipe.network_sizes(sample.rows)
        member = self.starter.build(recipe, network and network | {"heads": 1})
        with torch.enable_grad():
            train_briefly(member.to(self.device), recipe, sample, self.length, self.starter.seed)
        self.recipes[name] = recipe
        self.blend.add(name, member)

    def verdict(self, holes: bool) -> Verdict:
        for share in self.blend.shares.values():
            share.weight.fill_(1)
        judge = Judge(self.blend.to(self.device), self.near, self.far, self.far_groups)
        judge.calibrate(holes, self.unjudged)
        return judge.weigh()

    def carried_over(self, name: str, recipe: Recipe) -> Member | None:
        """A candidate's experts, if they can go on as they are."""
        same = name in self.recipes and not recipe.network and self.recipes[name] == recipe
        return self.blend.members[name].cpu() if same else None


def report(verdict: Verdict, efforts: dict[str, float]) -> None:
    lines = [f"  {'recipe':<8}{'error':>10}{'weight':>8}{'goes on':>10}"]
    for name, score in sorted(verdict.scores.items(), key=lambda item: item[1]):
        effort = f"{efforts[name]:.0%}" if name in efforts else "no"
        lines.append(f"  {name:<8}{score:>10.4g}{verdict.shares.get(name, 0):>8.0%}{effort:>10}")
    log.info("\n".join(lines))
    log.info(
        "The error is the geometric mean of RMSE and CRPS on held-out rows. The weights, in the best "
        "blend, decide "
        f"how much of its full run each gets. --model.recipe {'+'.join(efforts)} skips this."
    )


def efforts_for(verdict: Verdict) -> dict[str, float]:
    """The candidates that go on, best first, each with its share of a full run.

    A network's full run averages several anyway, so only one goes on, with the weight of all.
    """
    shares = dict(sorted(verdict.shares.items(), key=lambda item: -item[1]))
    networks = [name for name in shares if name != EXACT and RECIPES[name].network]
    for other in networks[1:]:
        shares[networks[0]] += shares.pop(other)
    shares = {name: share for name, share in shares.items() if share >= min(MIN_SHARE, max(shares.values()))}
    full = max(*shares.values(), sum(shares.values()) / MOST_RUNS)
    ranked = sorted(shares, key=shares.__getitem__, reverse=True)
    return {name: 1.0 if name == EXACT else shares[name] / full for name in ranked}


def for_trial(recipe: Recipe, default: Recipe) -> Recipe:
    """Thousands of experts would starve on the race's rows, and a slow rate would hardly start."""
    count, rate = min(recipe.num_experts, default.num_experts), max(recipe.learning_rate, MIN_TRIAL_RATE)
    return replace(recipe, num_experts=count, learning_rate=rate)
