"""The training schedule of the automatic fit, which trains its models side by side in ever longer rounds.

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
    """A request to train one member (a model in the blend), from which its training steps are scheduled.

    It holds the member's recipe (its settings, such as the learning rate), and how much training it gets.
    """

    recipe: Recipe
    share: float = 1.0  # the share of the recipe's full run that the member gets
    fresh: bool = True  # whether its weights are untrained


@dataclass
class Schedule:
    """Says which models train at each step of the present round, and how many rounds may follow.

    A round is one rise and fall of the learning rates. It consists of stages, each of which trains one part
    of one member (a model in the blend) between two steps. Steps are optimiser steps, and count from the
    start of the run. The closing round is a last one, in which any held-out groups of rows have joined the
    training rows.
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
        """The optimiser step at which the present round of training ends.

        It is 1 if nothing trains, since Lightning needs at least one step.
        """
        return max((stage.stop for stage in self.stages), default=1)

    def active(self, step: int) -> list[Stage]:
        """Return the stages that cover this optimiser step. A stage trains one part of one model."""
        return [stage for stage in self.stages if stage.start <= step < stage.stop]

    def sets(self) -> list[list[str]]:
        """Return the names of the models in the present round of training, in sets that must train together.

        Models train together if they share parameters, as those for several targets share one neural network.
        """
        sets = (
            list(dict.fromkeys(stage.member for stage in stages))
            for stages in self._by_set()
            if stages[-1].stop > self.start
        )
        return list(sets)

    def _by_set(self) -> list[list[Stage]]:
        """Group the stages (each trains one part of one model) into lists, one for each model.

        Models that share parameters, such as one neural network, train together and so have one list.
        """
        sharing = {recipe_of(stage.member) for stage in self.stages if stage.shared}
        found: dict[str, list[Stage]] = {}
        for stage in self.stages:
            recipe = recipe_of(stage.member)
            found.setdefault(recipe if recipe in sharing else stage.member, []).append(stage)
        return list(found.values())

    def steps_to_come(self, rounds: int) -> float:
        """Return the length of the training after the present round, as a multiple of that round's length.

        This counts `rounds` further rounds, each `GROWTH` times as long as the one before. If groups of rows
        are held out, it also counts the closing round in which they are learned.
        """
        closing = self.holds_groups_out * CLOSING_SHARE * GROWTH**rounds
        return closing + sum(GROWTH**later for later in range(1, rounds + 1))

    @property
    def most_steps(self) -> int:
        """The optimiser step at which the run ends if no model stops training early."""
        return self.stop + round(self.steps_to_come(self.rounds_left) * (self.stop - self.start))

    def begin_next_round(self, members: Collection[str]) -> None:
        """Schedule another round of training, `GROWTH` times as long, for the models named in `members`.

        Any models that share parameters with them train too.
        """
        self._repeat(members, GROWTH)
        self.rounds_left -= 1

    def begin_closing_round(self, members: Collection[str]) -> None:
        """Schedule the last round of training, in which the named models also learn the held-out groups."""
        self._repeat(members, CLOSING_SHARE)
        self.rounds_left = 0
        self.holds_groups_out = False
        self.is_closing = True

    def _repeat(self, members: Collection[str], factor: float) -> None:
        """Schedule a repeat of the named models' latest round of training, `factor` times as long.

        It starts when the present round ends, and the learning rates are multiplied by `LATER_RATE`. The
        other models get no further steps, but the record of their past training is kept.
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
        """Stretch or shorten the present round of training, so that the whole run ends at `last_step`.

        That assumes that all later rounds take place. Their lengths are multiples of the present one's.
        `done` is the number of optimiser steps that have been taken.
        """
        to_come = self.steps_to_come(self.rounds_left)
        self.end_round_at(round((last_step + to_come * self.start) / (1 + to_come)), done)

    def end_round_at(self, stop: int, done: int) -> None:
        """Stretch or shorten the rest of the present round of training, so that it ends at step `stop`.

        `done` is the number of optimiser steps that have been taken. The round keeps at least one more.
        """
        earlier_stop = self.stop
        stop = max(stop, done + 1)

        def rescaled(step: int) -> int:
            """Map a step number of the old schedule to the resized one. Steps already taken stay put."""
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
    """Return the training schedule of a new run, with its batch size and the steps of its first round.

    A round is one rise and fall of the learning rates. A long run is split into two, so that a model that
    gains little in the first can skip the second.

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
