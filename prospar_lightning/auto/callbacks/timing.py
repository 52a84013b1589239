"""The time that a fit has left, and fitting the schedule to the trainer's max_time."""

import logging
import math
import time
from dataclasses import replace
from typing import TYPE_CHECKING

from lightning.pytorch import Trainer
from tqdm import tqdm

from prospar_lightning.auto.callbacks.pacing import set_limits
from prospar_lightning.auto.callbacks.stepwise import Stepwise
from prospar_lightning.auto.timetable import SHORTEST_RUN
from prospar_lightning.distributed.collectives import max_over_ranks
from prospar_lightning.optim.schedules import Schedule
from prospar_lightning.training.internals import take_time_limit
from prospar_lightning.training.intervals import LOOK_EVERY_STEPS

if TYPE_CHECKING:
    from prospar_lightning.auto.module import ProSparModule

log = logging.getLogger(__name__)

# A schedule is left alone while it is this close to fitting, and keeps enough steps for each stage
# to have some.
CLOSE_ENOUGH, FEWEST_STEPS_LEFT = 0.03, 20
# The pace is an average over about this many looks.
MEMORY = 30
WORTH_FORETELLING_SECONDS = 60


def work_from(schedule: Schedule, step: int) -> int:
    """Members train side by side, so a step counts once for each stage in it."""
    return sum(max(0, stage.stop - max(stage.start, step)) for stage in schedule.stages)


class KeepTime(Stepwise):
    def __init__(self) -> None:
        super().__init__()
        self.planned_steps, self.foretold = 0, False
        self.last_look: tuple[float, int] | None = None  # the time, and the work that was left
        self.seconds = self.work = 0.0

    def setup(self, trainer: Trainer, module: "ProSparModule", stage: str) -> None:
        """Lightning's timer would stop at a high learning rate, and count neither race nor calibration."""
        module.clock.start(
            take_time_limit(trainer) if stage == "fit" else None, module.asked_at or time.monotonic()
        )

    def before_step(self, module: "ProSparModule", step: int) -> None:
        schedule = module.description.schedule
        if step % LOOK_EVERY_STEPS or not step or not schedule.stages:
            return  # the first steps load the kernels, and say nothing of the pace
        self.planned_steps = self.planned_steps or schedule.steps + schedule.trimmed
        if self.last_look:
            then, work = self.last_look
            self.seconds += time.monotonic() - then - self.seconds / MEMORY
            self.work += work - work_from(schedule, step) - self.work / MEMORY
        if self.work:
            needed = self.seconds / self.work * work_from(schedule, step)
            module.clock.report(f"Training, step {step:,} of {schedule.steps:,}", needed)
            if math.isfinite(module.clock.limit):
                self._fit_schedule(module, step, module.clock.seconds_left() / max(needed, 1e-9))
            elif needed > WORTH_FORETELLING_SECONDS and not self.foretold:
                self.foretold = True
                log.info(
                    f"Training should take about {tqdm.format_interval(needed)} more. A new run with "
                    f"--model.effort {module.options.effort / 4:g} would take about a quarter of that, and "
                    "--trainer.max_time sets a limit."
                )
        self.last_look = time.monotonic(), work_from(module.description.schedule, step)

    def on_train_end(self, trainer: Trainer, module: "ProSparModule") -> None:
        schedule = module.description.schedule
        if (steps := schedule.steps) >= (planned := self.planned_steps - schedule.trimmed):
            return
        said = f"--trainer.max_time left room for {steps:,} of the {planned:,} steps."
        if steps >= SHORTEST_RUN:
            log.info(said)
        else:
            log.warning(
                f"{said} That is too few to learn much; allow more time. Starting, reading and compiling "
                "count too. To compile beforehand: prospar compile"
            )

    def _fit_schedule(self, module: "ProSparModule", step: int, affordable: float) -> None:
        schedule = module.description.schedule
        left = schedule.steps - step
        wanted = min(
            self.planned_steps - schedule.trimmed - step,
            max(min(left, FEWEST_STEPS_LEFT), int(affordable * left)),
        )
        (negated,) = max_over_ranks([-wanted], module.device)  # the slowest rank decides
        if abs(left + negated) > CLOSE_ENOUGH * left:
            module.description = replace(
                module.description, schedule=schedule.stretched(step - negated, step)
            )
            set_limits(module.trainer, module)
