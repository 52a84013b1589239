"""A candidate's short run in the race. Any rank can do it."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from prospar_lightning.auto.blend.blend import Members
from prospar_lightning.auto.blend.outputs import member_name
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.member import BatchSizes, Member, Task
from prospar_lightning.auto.members.recipe import TRIAL_ROWS, Recipe
from prospar_lightning.auto.options import Run
from prospar_lightning.auto.steps import StageOptimizer
from prospar_lightning.auto.timetable import preferred_batch_size
from prospar_lightning.optim.budget import clock
from prospar_lightning.optim.schedules import Schedule

# Under a time limit, its training gets this share of it, but always takes this many steps.
TIME_SHARE, FEWEST_STEPS = 0.06, 30
# The share for its start, which for some is all their fitting.
START_TIME_SHARE = 0.4


@dataclass(frozen=True)
class Trial:
    name: str
    recipe: Recipe
    length: float  # times the recipe's `trial_steps`
    task: Task
    run: Run
    rate_scale: float
    entered: int  # for so many components, which share its time

    def members(self, components: Sequence[int], sibling: Member | None) -> dict[str, Member]:
        model, recipe, label = Members(self.task.support), self.recipe, f"Trying {self.name}"
        for component in components:
            with clock().part(START_TIME_SHARE / self.entered, label, recipe.start_work / self.entered):
                member = kinds.member_class(recipe.kind).start(recipe, self.task, component, sibling, None)
            model.add(member_name(self.name, component), member)
            sibling = sibling or member
        if recipe.trained:
            model.members.to(self.run.device)
            with torch.enable_grad(), clock().part(TIME_SHARE, label, self.length):
                self._train(model)
        return dict(model.members.cpu())

    def _train(self, model: Members) -> None:
        sample, recipe = self.task.sample.pick(slice(TRIAL_ROWS)), self.recipe
        rows, device, seed = sample.rows, self.run.device, self.run.seed
        stages = list(recipe.stages(list(model.members), 0, round(self.length * recipe.trial_steps), True))
        schedule = Schedule(stages[-1].stop, preferred_batch_size(recipe, rows), stages)
        optimizer, generator = StageOptimizer(model, self.rate_scale), torch.Generator().manual_seed(seed)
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
