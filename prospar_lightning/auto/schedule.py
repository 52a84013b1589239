"""The schedule of the automatic fit, which trains its members side by side in rounds of growing length.

In each round the learning rates rise and then fall to zero, as in Loshchilov and Hutter (2017). So every
round ends with a usable model, and its held-out error shows what more training is still worth.

A member is one model in the blend. `Plan.finish` calls `first_round`, `rounds.py` lays out the later rounds,
and `RunRounds` and the `Timekeeper` resize them to meet the Trainer's limits.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from prospar_lightning.auto.blend.outputs import recipe_of
from prospar_lightning.auto.members.recipe import Recipe
from prospar_lightning.optim.schedules import Stage

# Each round does this many times the work of the one before.
GROWTH = 4
# A member's run is split into two rounds if the first then has at least this many steps, and twice as many as
# the member's short run in model selection.
SHORTEST_ROUND = 100
# Held-out groups join the training rows for a closing round, which is this share as long as the one before.
CLOSING_SHARE = 0.5
# Each round has this share of the learning rates of the one before. On kin40k the full rates gave a 4% higher
# held-out CRPS, and one long round in place of two a 2% higher one.
LATER_RATE = 0.5


class Entry(NamedTuple):
    """The recipe and the amount of training of one member (a model in the blend), for `first_round`."""

    recipe: Recipe
    share: float = 1.0  # the share of the recipe's full run that the member gets
    fresh: bool = True  # whether its weights are untrained


@dataclass
class Schedule:
    """The stages of the present round of training, and what may follow that round.

    A stage trains one part of one member (a model in the blend) between two steps. Steps are optimiser steps,
    and count from the start of the run. The closing round is a last one, in which any held-out groups have
    joined the training rows.
    """

    batch_size: int
    stages: list[Stage] = field(default_factory=list)  # the stages of each member's latest round
    start: int = 0  # the step at which the present round starts
    rounds_left: int = 0  # how many may follow the present one, not counting a closing round
    complete: list[str] = field(default_factory=list)  # the members whose whole run fits into the first round
    holds_groups_out: bool = False  # whether groups are held out, so that a closing round is still to come
    is_closing: bool = False  # whether the closing round has begun
    errors: dict[str, float] = field(default_factory=dict)  # each member's held-out error before this round
    finished: bool = False  # whether the model has been blended and calibrated

    @classmethod
    def from_entry(cls, entry: dict[str, Any]) -> "Schedule":
        """Rebuild a schedule from the plain values that a checkpoint holds."""
        stages = [Stage(**stage) for stage in entry["stages"]]
        return replace(cls(**entry), stages=stages)

    @property
    def stop(self) -> int:
        """The step at which the present round ends. It is 1 if nothing trains, as Lightning needs a step."""
        return max((stage.stop for stage in self.stages), default=1)

    def active(self, step: int) -> list[Stage]:
        """Return the stages that train at this step."""
        return [stage for stage in self.stages if stage.start <= step < stage.stop]

    def sets(self) -> list[list[str]]:
        """Return the names of the members in the present round, in sets that must train together.

        Members train together if they share a part, as those for several targets share one network.
        """
        sets = (
            list(dict.fromkeys(stage.member for stage in stages))
            for stages in self._by_set()
            if stages[-1].stop > self.start
        )
        return list(sets)

    def _by_set(self) -> list[list[Stage]]:
        """Return all stages, with one list for each set of members that train together."""
        sharing = {recipe_of(stage.member) for stage in self.stages if stage.shared}
        found: dict[str, list[Stage]] = {}
        for stage in self.stages:
            recipe = recipe_of(stage.member)
            found.setdefault(recipe if recipe in sharing else stage.member, []).append(stage)
        return list(found.values())

    def steps_to_come(self, rounds: int) -> float:
        """Return the length of `rounds` further rounds and any closing one, as a multiple of this round's."""
        closing = self.holds_groups_out * CLOSING_SHARE * GROWTH**rounds
        return closing + sum(GROWTH**later for later in range(1, rounds + 1))

    @property
    def most_steps(self) -> int:
        """The step at which the run ends if every member trains in every round."""
        return self.stop + round(self.steps_to_come(self.rounds_left) * (self.stop - self.start))

    def begin_next_round(self, members: Collection[str]) -> None:
        """Lay out a longer round for these members, and any that train together with them."""
        self._repeat(members, GROWTH)
        self.rounds_left -= 1

    def begin_closing_round(self, members: Collection[str]) -> None:
        """Lay out the round in which these members also learn the groups that were held out."""
        self._repeat(members, CLOSING_SHARE)
        self.rounds_left = 0
        self.holds_groups_out = False
        self.is_closing = True

    def _repeat(self, members: Collection[str], factor: float) -> None:
        """Start a round in which these members repeat their latest one, `factor` times as long.

        Their learning rates are lowered by `LATER_RATE`. The other members keep their past stages.
        """
        start = self.stop
        laid_out = []
        for stages in self._by_set():
            if any(stage.member in members for stage in stages):
                earlier_start = stages[0].start
                stages = [
                    replace(
                        stage,
                        start=start + math.ceil(factor * (stage.start - earlier_start)),
                        stop=start + math.ceil(factor * (stage.stop - earlier_start)),
                        learning_rate=LATER_RATE * stage.learning_rate,
                        rate_share=LATER_RATE * stage.rate_share,
                        fresh=False,
                    )
                    for stage in stages
                ]
            laid_out += stages
        self.stages = laid_out
        self.start = start

    def end_run_at(self, last_step: int, done: int) -> None:
        """Resize the present round, so that the run takes until `last_step` if it has all its rounds.

        `done` is the number of steps that have been taken.
        """
        to_come = self.steps_to_come(self.rounds_left)
        self.end_round_at(round((last_step + to_come * self.start) / (1 + to_come)), done)

    def end_round_at(self, stop: int, done: int) -> None:
        """Resize what is left of the present round after the step `done`, so that it ends at `stop`."""
        earlier_stop = self.stop
        stop = max(stop, done + 1)

        def rescaled(step: int) -> int:
            """Return the step to which the start or the stop of a stage moves."""
            if step == earlier_stop:
                return stop
            if step <= done:
                return step
            return done + round((step - done) * (stop - done) / (earlier_stop - done))

        self.stages = [
            replace(stage, start=rescaled(stage.start), stop=rescaled(stage.stop)) for stage in self.stages
        ]


def first_round(
    entries: Mapping[str, Entry],
    rows: int,
    distinct_rows: int,
    batch_size: int | None = None,
    holds_groups_out: bool = False,
    step_limit: Callable[[int], int | None] = lambda batch_size: None,
    may_end_early: bool = True,
) -> Schedule:
    """Return the schedule of a new run, with its first round of training laid out.

    Args:
        entries: The members (the models in the blend) to train, by name.
        rows: The number of training rows.
        distinct_rows: That number without the copies of rows.
        batch_size: The batch size that the user gave, which every member then takes whole. By default the
            batch is the largest that any member wants, and the others take a part of it.
        holds_groups_out: Whether groups of rows are held out, and so need a closing round.
        step_limit: Returns the Trainer's limit on the steps, if it has one, for a given batch size.
        may_end_early: Whether there are held-out rows, without which a run has only one round.
    """
    wanted = {name: batch_size or entry.recipe.batch_size(rows) for name, entry in entries.items()}
    size = min(rows, max(wanted.values(), default=batch_size or rows))
    if not entries:
        return Schedule(size)
    together: dict[str, list[str]] = {}
    for name, entry in entries.items():
        together.setdefault(recipe_of(name) if entry.recipe.shared else name, []).append(name)

    strides = {name: max(1, size // wanted[name]) for name in entries}
    full_steps = {
        name: entry.share * entry.recipe.full_steps(distinct_rows, size // strides[name])
        for name, entry in entries.items()
    }
    limit = step_limit(size)
    scale = limit / max(full_steps.values()) if limit else 1.0
    schedule = Schedule(size, holds_groups_out=holds_groups_out)
    for names in together.values():
        recipe, _, fresh = entries[names[0]]
        steps = full_steps[names[0]]
        first_of_two = steps / (1 + schedule.steps_to_come(1))
        if may_end_early and scale * first_of_two >= max(SHORTEST_ROUND, 2 * recipe.short_run_steps):
            schedule.rounds_left = 1
            steps = first_of_two
        else:
            schedule.complete += names
            steps /= 1 + schedule.steps_to_come(0)
        stages = recipe.stages(names, math.ceil(steps), fresh)
        schedule.stages += [replace(stage, stride=strides[names[0]]) for stage in stages]
    if limit:
        schedule.end_run_at(limit, done=0)
    return schedule
