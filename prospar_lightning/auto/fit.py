"""`Fit`, the state that the steps of one automatic fit share.

`ProSparModule` creates it and passes it to `automatic_fit`. The callback `RunRounds` keeps it up to date with
the Trainer's progress.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from torch import Tensor

from prospar_lightning.auto.blend.outputs import Model
from prospar_lightning.auto.calibration.scores import ScoreKeeper
from prospar_lightning.auto.holdout.rows import split_rows
from prospar_lightning.auto.options import ModelOptions
from prospar_lightning.auto.plan import Run
from prospar_lightning.auto.schedule import Schedule
from prospar_lightning.auto.stored import Stored
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.gp.observations import SplitRows

Result = TypeVar("Result")


@dataclass
class Fit:
    """The state that the steps of one automatic fit share: its data, options, model and progress.

    It holds no Lightning objects, so the steps do not depend on a Trainer.
    """

    data: Dataset
    options: ModelOptions
    run: Run
    earlier: Stored | None = None  # the model that a warm start continues
    is_first_rank: bool = True
    # This function returns the first rank's value on every rank.
    broadcast: Callable[[Any], Any] = lambda value: value  # noqa: E731

    # The model with its description and schedule. It is set by planning, or from a checkpoint.
    stored: Stored = field(init=False)
    # Each member's parameters from before the present round, in case the round makes them worse.
    earlier_weights: dict[str, dict[str, Tensor]] = field(default_factory=dict)

    # The code that runs the rounds keeps the next four fields up to date.
    step: int = 0  # how many optimiser steps have been taken
    must_go_on: bool = False  # whether the run has a fixed length, so that some member must train to its end
    steps_in_time: float = float("inf")  # how many steps the time limit allows after the present round
    is_stopped: bool = False  # whether the Trainer can take no more steps

    @property
    def has_model(self) -> bool:
        return hasattr(self, "stored")

    @property
    def model(self) -> Model:
        return self.stored.model

    @property
    def schedule(self) -> Schedule:
        return self.stored.schedule

    @property
    def keeper(self) -> ScoreKeeper:
        """An object that scores predictions for held-out rows, and records the results with the model."""
        return ScoreKeeper(
            self.model, self.data, self.options.store_rows, self.stored.scores, self.stored.errors
        )

    @cached_property
    def rows(self) -> SplitRows:
        """A sample of the training and validation rows, each marked with whether and how it is held out.

        The rows are in the form that the GPs see: the inputs are transformed, and y has a column for each
        component, which is a target or a principal component of many targets.
        """
        found = split_rows(self.data, self.stored.description.holdout, self.model.transforms)
        basis = self.model.basis
        return found._replace(rows=basis.encode(found.rows.to(basis.shift.device)).to("cpu"))

    def on_first_rank(self, job: Callable[[], Result]) -> Result:
        """Run a job on the first rank and return its result on all ranks, which then cannot differ."""
        return self.broadcast(job() if self.is_first_rank else None)
