"""A candidate's short run in one round of the race. Any rank can do it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch

from prospar_lightning.auto.blend.blend import Members
from prospar_lightning.auto.blend.outputs import member_name
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.member import BatchSizes, Member, Task
from prospar_lightning.auto.members.recipe import TRIAL_ROWS, Recipe
from prospar_lightning.auto.plan import Run
from prospar_lightning.auto.steps import StageOptimizer
from prospar_lightning.optim.budget import Budget

# Under a time limit, a trial's start gets this share of it, since for some that is all their fitting.
START_TIME_SHARE = 0.4
# Its training gets this share, but always takes this many steps.
TRAINING_TIME_SHARE, FEWEST_STEPS = 0.03, 20


@dataclass(frozen=True)
class Trial:
    name: str
    recipe: Recipe
    steps: int
    task: Task
    run: Run
    rate_scale: float

    def members(self, tried: Mapping[int, Member | None], sibling: Member | None) -> dict[str, Member]:
        """Return the candidate's members after this round, for the components in `tried`.

        `tried` has each one's member from the round before, if there was one.
        """
        model, label = Members(self.task.support), f"Trying {self.name}"
        kind, components = kinds.member_class(self.recipe.kind), len(self.task.variance_shares)
        for component, earlier in tried.items():
            budget = self.run.budget.share(START_TIME_SHARE / components, label)
            member = kind.start(self.recipe, self.task, component, sibling, earlier, budget)
            model.add(member_name(self.name, component), member)
            sibling = sibling or member
        if self.steps:
            model.members.to(self.run.device)
            budget = self.run.budget.share(TRAINING_TIME_SHARE * len(tried) / components, label)
            self._train(model, budget, fresh=not any(tried.values()))
        return dict(model.members.cpu())

    @torch.enable_grad()
    def _train(self, model: Members, budget: Budget, fresh: bool) -> None:
        """Train all but the members' late parts, which would hardly change their errors."""
        place = "cpu" if kinds.member_class(self.recipe.kind).takes_host_rows else self.run.device
        sample = self.task.sample.pick(slice(TRIAL_ROWS)).to(place)
        laid_out = self.recipe.stages(list(model.members), self.steps, fresh=True)
        stages = [replace(stage, fresh=fresh) for stage in laid_out if stage.start == 0]
        size = min(sample.rows, self.recipe.batch_size(sample.rows))
        sizes = BatchSizes(sample.rows, size)
        optimizer = StageOptimizer(model, self.rate_scale)
        generator = torch.Generator().manual_seed(self.run.seed + self.steps)
        batches: list[torch.Tensor] = []
        step = 0
        while step < self.steps:
            if not batches:
                order = torch.randperm(sample.rows, generator=generator).to(place)
                batches = list(order.split(size)[: sample.rows // size])
            batch = sample.pick(batches.pop())
            optimizer.pace(stages, step)
            for stage in stages:
                model.members[stage.member].loss(stage, step, batch, sizes).value.backward()
            optimizer.step()
            optimizer.zero_grad()
            # A trial that is short of time skips ahead, and so still ends at a low rate.
            on_time = int(min(1, budget.used()) * self.steps)
            step = max(step + 1, min(on_time, step + 1 + self.steps // FEWEST_STEPS))
