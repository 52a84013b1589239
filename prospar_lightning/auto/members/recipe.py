"""Recipes, which give the size and the training schedule of a member (one model in the blend).

Model selection and `auto/schedule.py` plan with a recipe before its member exists. The user's options are
checked against the recipes too, so this module imports no torch.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

from prospar_lightning.optim.schedules import Stage

# A short run in model selection trains on at most this many rows.
SHORT_RUN_ROWS = 60_000
# A full run has at least this many steps at the default effort.
SHORTEST_RUN = 300
# A low effort cuts the least number of steps, but only to this share of it.
LEAST_SHARE = 0.2


class Sizing(NamedTuple):
    """The facts about a table and a run that decide how large a model is, and how long it trains."""

    rows: int
    points: int  # the number of rows with distinct inputs
    partitions: int = 1  # the number of partitions among which the experts are shared out
    given: Mapping[str, Any] = {}  # the user's settings for experts
    effort: float = 1.0  # the user's factor on the work of training
    inputs: int = 1  # the number of inputs


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The size and the training schedule of one model in the blend, known before that model exists.

    Each kind of GP has a subclass. The defaults suit a model whose parameters all train together, by Adam.
    """

    kind: ClassVar[str]
    stores_rows: ClassVar[bool] = False
    trained: ClassVar[bool] = True  # If not, the member is fitted at its start.
    # The limit on `base_steps`, before it is multiplied by `length`. For a larger table the model and its
    # batch grow instead, because devices can share those out, unlike the steps.
    most_steps: ClassVar[int] = 10_000

    learning_rate: float = 0.1
    length: float = 1.0  # scales the number of steps
    # The factor by which the work exceeds that at the base size. Each kind of member divides it among its
    # steps, batch and size in the way that lowers the error most.
    growth: float = field(default=1.0, compare=False)
    passes: int = 1  # the least number of passes over the rows
    short_run_steps: int = 140  # the steps of a short run in the last round of model selection

    @classmethod
    def of(cls, architecture: Mapping[str, Any]) -> Self:
        """Rebuild the settings of a saved model from the sizes in its checkpoint (`Member.architecture`)."""
        return cls()

    @property
    def shared(self) -> bool:
        """Whether the models that these settings give for several targets share a part, such as a network.

        If so, they must train together.
        """
        return False

    @property
    def settings_priority(self) -> int:
        """The rank that decides which candidate models get the user's options, such as `num_experts`.

        Those options go to the candidates with the highest rank. It is 0 for a model that has no such
        options.
        """
        return 0

    def grown(self, sizing: Sizing) -> Self:
        """Return a copy of these settings with the amount of training set for the table in `sizing`.

        The amount, `growth`, also follows the effort that the user asked for. The model's architecture stays
        the same.
        """
        return replace(self, growth=sizing.effort)

    def sized(self, sizing: Sizing) -> Self:
        """Return a copy of these settings whose model size and amount of training suit the table."""
        return self.grown(sizing)

    def for_short_run(self, sizing: Sizing, share: float) -> Self:
        """Return the settings for a short run, by which model selection compares the candidate models.

        Each candidate gets short runs of rising length. `share` is this run's work as a fraction of that of
        the longest one.
        """
        return replace(
            self.sized(sizing), growth=1.0, short_run_steps=max(1, round(share * self.short_run_steps))
        )

    def work_over_short_run(self, sizing: Sizing, sampled_share: float) -> float:
        """Return how many times more work full training takes than the longest short run of model selection.

        Model selection judges from it how much further a candidate's error may fall. `sampled_share` is the
        fraction of the table's rows that the short run could see.
        """
        full = self.sized(sizing)
        short = self.for_short_run(sizing, 1.0)
        rows_in_short_run = short.short_run_steps * short.batch_size(min(sizing.rows, SHORT_RUN_ROWS))
        return full.steps(sizing.rows) * full.batch_size(sizing.rows) / rows_in_short_run

    def batch_size(self, rows: int) -> int:
        """Return the batch size for a table of `rows` rows."""
        return 1024

    def steps(self, rows: int) -> float:
        """Return the number of training steps for a table of `rows` rows, before any minimum is applied."""
        return self.base_steps(rows) * self.growth

    def base_steps(self, rows: int) -> float:
        """Return the number of training steps for `rows` rows, before it is scaled for the user's effort.

        It rises with the square root of the rows, up to a limit.
        """
        return self.length * min(self.most_steps, 27 * math.sqrt(rows))

    def full_steps(self, rows: int, batch_size: int) -> int:
        """Return the number of steps of a full training run on `rows` distinct rows.

        It is the result of `steps`, raised if need be to a minimum length and to `passes` passes over the
        rows. A low effort lowers both of those minimums.
        """
        fewest = max(SHORTEST_RUN, self.passes * rows // batch_size)
        return round(max(self.steps(rows), fewest * min(1, max(self.growth, LEAST_SHARE))))

    def stages(self, names: list[str], steps: int, fresh: bool) -> Iterator[Stage]:
        """Yield the schedule for about `steps` steps of training, as ranges of steps with learning rates.

        Each `Stage` trains one part of one model. `names` are those of the models that train together, and
        `fresh` says whether they are still untrained.
        """
        return (Stage(name, self.kind, 0, steps, self.learning_rate, fresh=fresh) for name in names)

    def continued(self, architecture: Mapping[str, Any], given: Mapping[str, Any]) -> Self:
        """Return the settings for training a saved model further, in a warm start.

        `architecture` has the sizes from its checkpoint, and `given` the options that the user set for the
        experts, such as the learning rate.
        """
        return self


def recipes_taking_settings(recipes: Mapping[str, Recipe]) -> list[str]:
    """Return the names of the candidate models that get the user's options, such as `num_experts`.

    They are the `recipes` with the highest positive `settings_priority`. There may be none.
    """
    highest = max([1, *(recipe.settings_priority for recipe in recipes.values())])
    return [name for name, recipe in recipes.items() if recipe.settings_priority == highest]
