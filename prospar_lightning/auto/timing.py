"""Keeping a fit within the Trainer's `max_time`, and estimating how long it will still take."""

import logging
import math
import time
from collections.abc import Callable

import torch
from tqdm import tqdm

from prospar_lightning.auto.members.recipe import SHORTEST_RUN
from prospar_lightning.auto.schedule import Schedule
from prospar_lightning.distributed.collectives import max_over_ranks
from prospar_lightning.optim.budget import Budget

log = logging.getLogger(__name__)

# A fit with a time limit reserves time at its end for calibrating and saving the model. The reserve is the
# least number of seconds plus this share of the limit, up to the most.
LEAST_RESERVE_SECONDS, RESERVED_SHARE, MOST_RESERVE_SECONDS = 1.5, 0.06, 120
# A round is left alone while it is this close to fitting, and keeps enough steps for each stage to have some.
CLOSE_ENOUGH, FEWEST_STEPS_LEFT = 0.03, 20
# The pace is an average over about this many looks.
MEMORY = 30
WORTH_FORETELLING_SECONDS = 60

# Shows what a fit is doing and, if that is known, the most seconds that it may still take.
Show = Callable[[str, float | None], None]


def reserved_seconds(limit: float) -> float:
    return min(LEAST_RESERVE_SECONDS + RESERVED_SHARE * limit, MOST_RESERVE_SECONDS)


def budget_until_training_ends(limit: float, since: float, show: Show | None) -> Budget:
    """Return what is left of `limit` seconds, counted `since` a `time.monotonic()`, less the reserve."""
    seconds = since + limit - reserved_seconds(limit) - time.monotonic()
    return Budget(seconds, show=show and (lambda label: show(label, None)))


def _work_from(schedule: Schedule, step: int) -> int:
    """Members train side by side, so a step counts once for each stage in it."""
    return sum(max(0, stage.stop - max(stage.start, step)) for stage in schedule.stages)


class Timekeeper:
    """Measures the pace of training, reports the time left, and shortens a round to fit the `budget`."""

    def __init__(self, budget: Budget, show: Show | None, effort: float, device: torch.device) -> None:
        self.budget = budget
        self.show = show
        self.effort = effort
        self.device = device
        self.seconds = 0.0  # These two are moving sums, whose ratio is the pace.
        self.work = 0.0
        self.last_look: tuple[float, int] | None = None  # the time, and the work that was then left
        self.planned_stop = 0  # of the present round, if time were no object
        self.planned_steps = 0  # the same for the whole run
        self.steps_in_time = math.inf  # how many more the budget allows after the present round
        self.has_foretold = False
        self.has_shortened = False

    def begin_round(self, schedule: Schedule) -> None:
        self.planned_stop = schedule.stop
        self.planned_steps = self.planned_steps or schedule.most_steps
        self.last_look = None

    def look(self, schedule: Schedule, step: int) -> None:
        """Note the pace since the last look, and act on it. Every rank must call this at the same steps."""
        if self.last_look:
            then, work = self.last_look
            self.seconds += time.monotonic() - then - self.seconds / MEMORY
            self.work += work - _work_from(schedule, step) - self.work / MEMORY
        if self.work:
            self._report(schedule, step)
            if math.isfinite(self.budget.seconds):
                self._fit_round(schedule, step)
        self.last_look = time.monotonic(), _work_from(schedule, step)

    def _seconds_for(self, schedule: Schedule, step: int, rounds: int) -> float:
        """Return the time for the rest of this round, so many further `rounds`, and any closing one."""
        later = schedule.steps_to_come(rounds) * _work_from(schedule, schedule.start)
        return self.seconds / self.work * (_work_from(schedule, step) + later)

    def _report(self, schedule: Schedule, step: int) -> None:
        needed = self._seconds_for(schedule, step, schedule.rounds_left)
        if self.show:
            self.show(f"Training, step {step:,}", max(0, min(needed, self.budget.seconds_left())))
        if needed > WORTH_FORETELLING_SECONDS and math.isinf(self.budget.seconds) and not self.has_foretold:
            self.has_foretold = True
            log.info(
                f"Training may take up to about {tqdm.format_interval(needed)} more. A new run with "
                f"--model.effort {self.effort / 4:g} would take about a quarter of that, and "
                "--trainer.max_time sets a limit."
            )

    def _fit_round(self, schedule: Schedule, step: int) -> None:
        """Resize the present round so that it, and any closing one, end in time."""
        left, closing = schedule.stop - step, schedule.steps_to_come(0)
        steps_needed = left + closing * (schedule.stop - schedule.start)
        affordable = (
            steps_needed * self.budget.seconds_left() / max(self._seconds_for(schedule, step, 0), 1e-9)
        )
        # The slowest rank decides.
        (negated,) = max_over_ranks([-int(min(affordable, 2**40))], self.device)
        last_step = step - negated
        latest_stop = int((last_step + closing * schedule.start) / (1 + closing))
        stop = min(self.planned_stop, max(step + min(left, FEWEST_STEPS_LEFT), latest_stop))
        if abs(stop - schedule.stop) > CLOSE_ENOUGH * left:
            schedule.end_round_at(stop, step)
        self.steps_in_time = (last_step - schedule.stop) / (1 + closing)
        self.has_shortened |= stop < self.planned_stop

    def say_what_was_cut(self, steps: int) -> None:
        """Tell the user if the time limit shortened the run, which took so many `steps`."""
        if not self.has_shortened:
            return
        said = f"--trainer.max_time left room for {steps:,} of the {self.planned_steps:,} steps."
        if steps >= SHORTEST_RUN:
            log.info(said)
        else:
            log.warning(
                f"{said} That is too few to learn much; allow more time. Starting, reading and compiling "
                "count too. To compile beforehand: prospar compile"
            )
