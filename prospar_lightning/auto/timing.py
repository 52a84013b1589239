"""Keeping a fit within the Trainer's `max_time`, and estimating how long it will still take.

`ProSparModule` turns the limit into a `Budget`, and the callback `RunRounds` consults a `Timekeeper` as
training goes on.
"""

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

# A fit with a time limit reserves at least this many seconds at its end, for calibrating and saving.
LEAST_RESERVE_SECONDS = 1.5
# This share of the time limit is added to that reserve.
RESERVED_SHARE = 0.06
# The reserve is never longer than this.
MOST_RESERVE_SECONDS = 120
# A round is not resized if its end would move by no more than this share of its remaining steps.
CLOSE_ENOUGH = 0.03
# A round that is shortened keeps this many of its remaining steps, so that each stage has some.
FEWEST_STEPS_LEFT = 20
# The pace of training is a moving average over about this many measurements.
AVERAGED_MEASUREMENTS = 30
# Without a time limit, the user is told how long training may take if that is longer than this.
LONG_RUN_SECONDS = 60

# A function of this type shows progress. It is given what the fit is doing and, if that is known, the most
# seconds that the fit may still take.
Show = Callable[[str, float | None], None]


def reserved_seconds(limit: float) -> float:
    """Return how many of the `limit` seconds are kept for calibrating and saving after training."""
    return min(LEAST_RESERVE_SECONDS + RESERVED_SHARE * limit, MOST_RESERVE_SECONDS)


def budget_until_training_ends(limit: float, since: float, show: Show | None) -> Budget:
    """Return the time left for choosing and training the models, under a time limit of `limit` seconds.

    The limit counts from `since`, a value of `time.monotonic()`. Some time is kept back for calibrating and
    saving. `show` is the function that displays progress, if there is one.
    """
    seconds = since + limit - reserved_seconds(limit) - time.monotonic()
    return Budget(seconds, show=show and (lambda label: show(label, None)))


def _work_from(schedule: Schedule, step: int) -> int:
    """Return the training work from `step` to the end of the present round, for estimates of the time left.

    The unit is one optimiser step of one part of one model. Models train side by side, so a step in which
    several of them train takes longer, and counts once for each.
    """
    return sum(max(0, stage.stop - max(stage.start, step)) for stage in schedule.stages)


class Timekeeper:
    """Measures the pace of training, reports the time left, and shortens the schedule to fit the `budget`.

    Args:
        budget: The time until training must end.
        show: The function that displays progress, if there is one.
        effort: The option `--model.effort`, which the advice on a long run refers to.
        device: The device through which the ranks agree on the length of a round.
    """

    def __init__(self, budget: Budget, show: Show | None, effort: float, device: torch.device) -> None:
        self.budget = budget
        self.show = show
        self.effort = effort
        self.device = device
        # The pace is `seconds / work`. Both are moving sums, and work is counted as in `_work_from`.
        self.seconds = 0.0
        self.work = 0.0
        self.last_measurement: tuple[float, int] | None = None  # the time, and the work that was then left
        self.planned_stop = 0  # the step at which the present round would end without a time limit
        self.planned_steps = 0  # the most steps that the whole run would take without one
        self.steps_in_time = math.inf  # how many more steps the budget allows after the present round
        self.has_logged_estimate = False
        self.has_shortened = False

    def begin_round(self, schedule: Schedule) -> None:
        """Note how long a new round of training is planned to be, before any time limit shortens it.

        The pause before the round is left out of the measured time per step.
        """
        self.planned_stop = schedule.stop
        self.planned_steps = self.planned_steps or schedule.most_steps
        self.last_measurement = None

    def look(self, schedule: Schedule, step: int) -> None:
        """Measure the speed of training, report the time left, and resize the schedule to any time limit.

        Every rank must call this method at the same steps.
        """
        if self.last_measurement:
            then, work = self.last_measurement
            self.seconds += time.monotonic() - then - self.seconds / AVERAGED_MEASUREMENTS
            self.work += work - _work_from(schedule, step) - self.work / AVERAGED_MEASUREMENTS
        if self.work:
            self._report(schedule, step)
            if math.isfinite(self.budget.seconds):
                self._resize_round(schedule, step)
        self.last_measurement = time.monotonic(), _work_from(schedule, step)

    def _seconds_for(self, schedule: Schedule, step: int, rounds: int) -> float:
        """Estimate the seconds that training will take from `step` on, at the speed measured so far.

        This counts the rest of the present round of training, `rounds` further ones, and the closing round in
        which any held-out groups of rows are learned.
        """
        later = schedule.steps_to_come(rounds) * _work_from(schedule, schedule.start)
        return self.seconds / self.work * (_work_from(schedule, step) + later)

    def _report(self, schedule: Schedule, step: int) -> None:
        """Show the time that training may still take. If that is long, say once how to shorten it."""
        needed = self._seconds_for(schedule, step, schedule.rounds_left)
        if self.show:
            self.show(f"Training, step {step:,}", max(0, min(needed, self.budget.seconds_left())))
        if needed > LONG_RUN_SECONDS and math.isinf(self.budget.seconds) and not self.has_logged_estimate:
            self.has_logged_estimate = True
            log.info(
                f"Training may take up to about {tqdm.format_interval(needed)} more. A new run with "
                f"--model.effort {self.effort / 4:g} would take about a quarter of that, and "
                "--trainer.max_time sets a limit."
            )

    def _resize_round(self, schedule: Schedule, step: int) -> None:
        """Move the end of the present round of training, so that training ends within the time limit.

        Time is also left for the closing round, in which any held-out groups of rows are learned. The round
        never becomes longer than was planned.
        """
        left = schedule.stop - step
        closing = schedule.steps_to_come(0)
        steps_needed = left + closing * (schedule.stop - schedule.start)
        affordable = (
            steps_needed * self.budget.seconds_left() / max(self._seconds_for(schedule, step, 0), 1e-9)
        )
        # The slowest rank decides. The least number of steps is found as the greatest of their negatives.
        (negated,) = max_over_ranks([-int(min(affordable, 2**40))], self.device)
        last_step = step - negated
        latest_stop = int((last_step + closing * schedule.start) / (1 + closing))
        stop = min(self.planned_stop, max(step + min(left, FEWEST_STEPS_LEFT), latest_stop))
        if abs(stop - schedule.stop) > CLOSE_ENOUGH * left:
            schedule.end_round_at(stop, step)
        self.steps_in_time = (last_step - schedule.stop) / (1 + closing)
        self.has_shortened |= stop < self.planned_stop

    def say_what_was_cut(self, steps: int) -> None:
        """Tell the user if the time limit shortened the run. `steps` is the number that the run took."""
        if not self.has_shortened:
            return
        message = f"--trainer.max_time left room for {steps:,} of the {self.planned_steps:,} steps."
        if steps >= SHORTEST_RUN:
            log.info(message)
        else:
            log.warning(
                f"{message} That is too few to learn much; allow more time. The limit includes starting, "
                "reading the table and compiling. To compile beforehand: prospar compile"
            )
