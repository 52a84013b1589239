"""A brief training run of one candidate model, by which model selection compares it with the others.

`ModelSelection` hands these runs out to the ranks. Each is a plain training loop, with no Trainer, on one
rank.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch

from prospar_lightning.auto.blend.blend import Members
from prospar_lightning.auto.blend.outputs import member_name
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.member import BatchSizes, Member, Task
from prospar_lightning.auto.members.recipe import SHORT_RUN_ROWS, Recipe
from prospar_lightning.auto.plan import Run
from prospar_lightning.auto.steps import StageOptimizer
from prospar_lightning.optim.budget import Budget

# Under a time limit, initialising a candidate gets this share of the time. For an exact GP, that is all of
# its fitting.
START_TIME_SHARE = 0.4
# Training a candidate gets this share of the time.
TRAINING_TIME_SHARE = 0.03
# A run that is short of time skips steps, but still takes about this many.
FEWEST_STEPS = 20


@dataclass(frozen=True)
class ShortRun:
    """A brief training run of one candidate model, for model selection. It can be sent to any rank."""

    name: str  # the name of the candidate's recipe
    recipe: Recipe  # that recipe, sized for this run
    steps: int  # the number of optimiser steps, which is 0 for a recipe that is not trained
    task: Task
    run: Run
    rate_scale: float  # a factor on the learning rates

    def members(self, tried: Mapping[int, Member | None], sibling: Member | None) -> dict[str, Member]:
        """Initialise and briefly train the candidate model for each component, and return the models by name.

        A component is a target, or a principal component of many targets. The keys of `tried` say which.

        Args:
            tried: For each component, the model from the candidate's previous short run, or None.
            sibling: The same candidate's model for an earlier component, if there is one.
        """
        model = Members(self.task.support)
        label = f"Trying {self.name}"
        kind = kinds.member_class(self.recipe.kind)
        components = len(self.task.variance_shares)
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
        """Train the candidate's models on a sample of the rows. `fresh` says whether they are untrained.

        Only the parts whose training begins at the first step are trained. Those that begin later, such as
        the GP experts on top of a neural network, would hardly change the errors.
        """
        place = "cpu" if kinds.member_class(self.recipe.kind).takes_host_rows else self.run.device
        sample = self.task.sample.pick(slice(SHORT_RUN_ROWS)).to(place)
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
            optimizer.set_learning_rates(stages, step)
            for stage in stages:
                model.members[stage.member].loss(stage, step, batch, sizes).value.backward()
            optimizer.step()
            optimizer.zero_grad()
            # A run that is short of time skips ahead, and so still ends at a low learning rate.
            on_time = int(min(1, budget.used()) * self.steps)
            step = max(step + 1, min(on_time, step + 1 + self.steps // FEWEST_STEPS))
