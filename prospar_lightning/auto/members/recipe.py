"""What planning knows of a member before it exists. Options are checked against it, without torch."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

from prospar_lightning.optim.schedules import Stage

# A trial in the race trains on at most this many rows.
TRIAL_ROWS = 60_000
# A full run has at least this many steps. A low effort cuts that, but only to this share.
SHORTEST_RUN, LEAST_SHARE = 300, 0.2


class Sizing(NamedTuple):
    """What a member's size depends on."""

    rows: int
    points: int  # distinct inputs
    partitions: int = 1
    given: Mapping[str, Any] = {}  # the user's settings for experts
    effort: float = 1.0
    inputs: int = 1


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings of one kind of member. The defaults suit a member with one part, trained by Adam."""

    kind: ClassVar[str]
    stores_rows: ClassVar[bool] = False
    trained: ClassVar[bool] = True  # If not, the member is fitted at its start.
    # Times `length`. Beyond it the model and its batch grow, which devices can share out, unlike the steps.
    most_steps: ClassVar[int] = 10_000

    learning_rate: float = 0.1
    length: float = 1.0  # scales the number of steps
    # Its work over that of its base size. Each kind spends this where it lowers the error most.
    growth: float = field(default=1.0, compare=False)
    passes: int = 1  # over the rows, at the least
    trial_steps: int = 140  # in the last round of the race

    @classmethod
    def of(cls, architecture: Mapping[str, Any]) -> Self:
        """That of a stored member."""
        return cls()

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

    def for_trial(self, sizing: Sizing, share: float) -> Self:
        """Return the recipe for a round of the race that does this `share` of the last round's work."""
        return replace(self.sized(sizing), growth=1.0, trial_steps=max(1, round(share * self.trial_steps)))

    def work_beyond_trial(self, sizing: Sizing, sampled_share: float) -> float:
        """Return how many times the work of its trial a full run does. The trial saw a sample of the rows."""
        full, trial = self.sized(sizing), self.for_trial(sizing, 1.0)
        rows_in_trial = trial.trial_steps * trial.batch_size(min(sizing.rows, TRIAL_ROWS))
        return full.steps(sizing.rows) * full.batch_size(sizing.rows) / rows_in_trial

    def batch_size(self, rows: int) -> int:
        return 1024

    def steps(self, rows: int) -> float:
        return self.base_steps(rows) * self.growth

    def base_steps(self, rows: int) -> float:
        return self.length * min(self.most_steps, 27 * math.sqrt(rows))

    def full_steps(self, rows: int, batch_size: int) -> int:
        """Return the steps of a full run on `rows` distinct rows, which also makes enough passes."""
        fewest = max(SHORTEST_RUN, self.passes * rows // batch_size)
        return round(max(self.steps(rows), fewest * min(1, max(self.growth, LEAST_SHARE))))

    def stages(self, names: list[str], steps: int, fresh: bool) -> Iterator[Stage]:
        """Yield the stages of one round of about so many steps, for members that train together."""
        return (Stage(name, self.kind, 0, steps, self.learning_rate, fresh=fresh) for name in names)

    def continued(self, architecture: Mapping[str, Any], given: Mapping[str, Any]) -> Self:
        """Return the recipe for the warm start of a member with this `architecture`."""
        return self


def given_settings_go_to(recipes: Mapping[str, Recipe]) -> list[str]:
    highest = max([1, *(recipe.settings_priority for recipe in recipes.values())])
    return [name for name, recipe in recipes.items() if recipe.settings_priority == highest]
