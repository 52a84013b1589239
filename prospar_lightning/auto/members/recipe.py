"""What planning knows of a member before it exists. Options are checked against it, without torch."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

from prospar_lightning.optim.schedules import CONTINUED_RATE, Stage

# A trial in the race trains on at most this many rows.
TRIAL_ROWS = 60_000


class Sizing(NamedTuple):
    """What a member's size depends on."""

    rows: int
    points: int  # distinct inputs
    partitions: int = 1
    given: Mapping[str, Any] = {}  # the user's settings for experts
    effort: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings of one kind of member. The defaults suit a member with one part, trained by Adam."""

    kind: ClassVar[str]
    stores_rows: ClassVar[bool] = False
    # It leaves the batch's size to any other members, and makes up for a smaller one with more steps.
    takes_any_batch: ClassVar[bool] = False
    # Times `length`. Beyond it the model and its batch grow, which devices can share out, unlike the steps.
    most_steps: ClassVar[int] = 10_000

    learning_rate: float = 0.1
    length: float = 1.0  # scales the number of steps
    # Its work over that of its base size. Each kind spends this where it lowers the error most.
    growth: float = field(default=1.0, compare=False)
    passes: int = 1  # over the rows, at the least
    trial_steps: int = 300  # in the race; 0 if the member is fitted at its start, and never trains
    start_work: float = 0.0  # the time that its start takes, in trials

    @classmethod
    def of(cls, architecture: Mapping[str, Any]) -> Self:
        """That of a stored member."""
        return cls()

    @property
    def trained(self) -> bool:
        return self.trial_steps > 0

    @property
    def shared(self) -> bool:
        """Whether its members for several targets share a part, and so train together."""
        return False

    @property
    def settings_priority(self) -> int:
        """The user's settings go to the members of highest priority. 0: it has no such settings."""
        return 0

    def grown(self, sizing: Sizing) -> Self:
        """With more or less training, but the same architecture."""
        return replace(self, growth=sizing.effort)

    def sized(self, sizing: Sizing) -> Self:
        return self.grown(sizing)

    def for_trial(self, sizing: Sizing) -> Self:
        """If this equals `sized`, the member of the trial is offered to the full run's start."""
        return replace(self.sized(sizing), growth=1.0)

    def batch_size(self, rows: int) -> int:
        return 1024

    def steps(self, rows: int) -> float:
        return self.base_steps(rows) * self.growth

    def base_steps(self, rows: int) -> float:
        return self.length * min(self.most_steps, 27 * math.sqrt(rows))

    def stages(self, names: list[str], start: int, steps: int, fresh: bool) -> Iterator[Stage]:
        """One run of about so many steps, for members that train together."""
        rate = self.learning_rate * (1.0 if fresh else CONTINUED_RATE)
        return (Stage(name, self.kind, start, start + steps, rate, fresh=fresh) for name in names)

    def continued(self, last: Stage, given: Mapping[str, Any]) -> Self:
        """For a warm start of a member that trained in this stage."""
        return self


def given_settings_go_to(recipes: Mapping[str, Recipe]) -> list[str]:
    highest = max([1, *(recipe.settings_priority for recipe in recipes.values())])
    return [name for name, recipe in recipes.items() if recipe.settings_priority == highest]
