"""What a Trainer's limits and settings mean for the automatic fit.

`ProSparModule` and `RunRounds` use these functions to convert limits in epochs to optimiser steps, and to
remove callbacks that cannot work with the fit.
"""

import math
import warnings

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging


def steps_in(trainer: Trainer, epochs: int, batches: float) -> int:
    """Return the number of optimiser steps in `epochs` epochs of `batches` batches each."""
    return epochs * math.ceil(batches / trainer.accumulate_grad_batches)


def has_epoch_limit(trainer: Trainer) -> bool:
    return trainer.max_epochs is not None and trainer.max_epochs > 0


def expected_step_limit(trainer: Trainer, rows: int, batch_size: int) -> int | None:
    """Return the most optimiser steps that `max_steps` and `max_epochs` allow, or None if neither is set.

    The length of an epoch is worked out from `rows` and `batch_size`, since the loader does not exist yet.
    """
    limits = [trainer.max_steps] if trainer.max_steps > 0 else []
    if has_epoch_limit(trainer):
        batches = rows // batch_size
        batch_limit = trainer.limit_train_batches  # a count if it is an int, and otherwise a fraction
        batches = min(batches, batch_limit) if isinstance(batch_limit, int) else int(batches * batch_limit)
        limits.append(steps_in(trainer, trainer.max_epochs or 0, max(1, batches)))
    return min(limits, default=None)


def fewest_steps(trainer: Trainer, batches: int) -> int:
    """Return the steps that `min_steps` and `min_epochs` ask for, if an epoch has `batches` batches."""
    return max(trainer.min_steps or 0, steps_in(trainer, trainer.min_epochs or 0, batches))


def leave_out_weight_averaging(trainer: Trainer) -> None:
    """Remove the Trainer's callbacks that average weights over a run, and warn of each.

    They cannot work with the automatic fit, which builds its model only once the fit has begun, and
    initialises some parameters again during training.
    """
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    averaging = [each for each in callbacks if isinstance(each, WeightAveraging | StochasticWeightAveraging)]
    for callback in averaging:
        callbacks.remove(callback)
        warnings.warn(
            f"ProSparModule ignores {type(callback).__name__}, because it builds its model only once the fit "
            "has begun, and resets some parameters as it trains. To average weights, use ElboModule.",
            stacklevel=2,
        )
